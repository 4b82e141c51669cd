//! Transactions on their way out: those of the bitcoind that a node follows, and cheap parents.

use std::{
    io::{BufRead, BufReader, Read, Write},
    net::{TcpListener, TcpStream},
    sync::{Arc, Mutex},
    thread,
};

use bitcoin::{
    OutPoint, Transaction,
    consensus::encode::serialize_hex,
    p2p::{ServiceFlags, message::NetworkMessage, message_blockdata::Inventory},
};
use serde_json::json;

use super::{
    fake_peer::{Conduct, FakePeer},
    wire::Wire,
    *,
};
use crate::{chains::Chain, harness::wait_for};

/// Transactions, each with its fee in BTC.
type Mempool = Arc<Mutex<Vec<(Transaction, f64)>>>;

/// The RPC port of a bitcoind whose only peer is the node. Returns the flag to follow it.
fn serve_rpc(mempool: &Mempool) -> String {
    let (listener, mempool) = (TcpListener::bind("127.0.0.1:0").unwrap(), mempool.clone());
    let flag = format!("--bitcoind u:p@{}", listener.local_addr().unwrap());
    thread::spawn(move || listener.incoming().flatten().for_each(|it| _ = answer(it, &mempool)));
    flag
}

fn answer(mut stream: TcpStream, mempool: &Mempool) -> Option<()> {
    let mut reader = BufReader::new(&stream);
    let head: Vec<_> =
        (&mut reader).lines().map_while(Result::ok).take_while(|it| !it.is_empty()).collect();
    let length = head.iter().find_map(|it| it.strip_prefix("content-length: ")?.parse().ok())?;
    let calls: Value = serde_json::from_reader(reader.take(length)).ok()?;
    let mempool = mempool.lock().unwrap();
    let find = |txid: &Value| mempool.iter().find(|(it, _)| *txid == it.compute_txid().to_string());
    let mut reply = match (calls[0]["method"].as_str()?, find(&calls[0]["params"][0])) {
        ("getpeerinfo", _) => {
            json!({ "result": [{ "inbound": false, "relaytxes": true, "subver": "/dsn:0/" }] })
        }
        ("getmempoolentry", Some((found, fee))) => {
            let spent = found.input.iter().map(|it| json!(it.previous_output.txid.to_string()));
            let depends: Vec<_> = spent.filter(|it| find(it).is_some()).collect();
            let wtxid = found.compute_wtxid().to_string();
            json!({ "result": { "wtxid": wtxid, "fees": { "base": fee }, "depends": depends } })
        }
        ("getrawtransaction", Some((found, _))) => json!({ "result": serialize_hex(found) }),
        ("getmempoolentry", None) => {
            json!({ "error": { "code": -5, "message": "Transaction not in mempool" } })
        }
        _ => json!({ "error": { "code": -28, "message": "Loading block index…" } }),
    };
    reply["id"] = 0.into();
    let body = json!([reply]).to_string();
    write!(
        stream,
        "HTTP/1.1 200 OK\r\nConnection: close\r\nContent-Length: {}\r\n\r\n{body}",
        body.len()
    )
    .ok()
}

/// Dials the node. Like Bitcoin Core, it would announce nothing to one that says `relay: false`.
fn dial(node: &Node) -> Wire {
    let mut wire = Wire::dial(node.status()["bitcoin"]["listen"].as_str().unwrap());
    wire.send_version(70015, ServiceFlags::NONE).unwrap();
    assert!(
        matches!(wire.read().unwrap(), NetworkMessage::Version(it) if it.relay),
        "relay is off"
    );
    wire.send(NetworkMessage::Verack).unwrap();
    wire
}

fn announce(wire: &mut Wire, transaction: &Transaction) {
    let txid = transaction.compute_txid();
    wire.send(NetworkMessage::Inv(vec![Inventory::Transaction(txid)])).unwrap();
    while wire.read().unwrap() != NetworkMessage::GetData(vec![Inventory::WitnessTransaction(txid)])
    {
    }
    wire.send(NetworkMessage::Tx(transaction.clone())).unwrap();
}

#[track_caller]
fn wait_for_all(peer: &FakePeer, transactions: &[&Transaction]) {
    wait_for(|| {
        let seen = &peer.seen.lock().unwrap().transactions;
        transactions
            .iter()
            .all(|it| seen.contains(it))
            .then_some(())
            .ok_or(format!("{} came", seen.len()))
    });
}

#[test]
fn what_bitcoind_sends_is_passed_on_with_its_cheap_parent_and_a_strangers_is_not() {
    let mut chain = Chain::new(1, 1, 5);
    let world = FakePeer::start(&chain, Conduct::FeeFilter(1000));
    let [parent, mut child, junk] = [(); 3].map(|()| chain.generator.payment());
    // Its signature no longer fits, so only bitcoind's word can get it through.
    child.input[0].previous_output = OutPoint::new(parent.compute_txid(), 0);
    let mempool = Mempool::new(vec![(parent.clone(), 0.0), (child.clone(), 0.001)].into());
    let node = Node::start(&format!(
        "{REGTEST} {LISTEN} --bitcoin-peer {} {}",
        world.address,
        serve_rpc(&mempool)
    ));
    node.wait(|it| it["tip"]["height"] == chain.tip());

    let mut bitcoind = dial(&node);
    announce(&mut bitcoind, &junk);
    announce(&mut bitcoind, &child);
    wait_for_all(&world, &[&child, &parent]);
    let seen = world.seen.lock().unwrap();
    assert_eq!(seen.transactions, [child, parent]);
    assert!(!seen.mempool_wanted);
}

#[test]
fn a_node_with_no_way_out_says_so_and_keeps_the_transaction_for_a_peer() {
    let mut chain = Chain::new(1, 1, 5);
    let (payment, port) = (chain.generator.payment(), bitcoind::free_port());
    let mempool = Mempool::new(vec![(payment.clone(), 0.001)].into());
    let node = Node::start(&format!(
        "{REGTEST} {LISTEN} --bitcoin-peer 127.0.0.1:{port} {}",
        serve_rpc(&mempool)
    ));
    let mut bitcoind = dial(&node);
    assert_eq!(wait_for_problem(&node, "no-broadcast", "may never be broadcast")["severe"], false);
    announce(&mut bitcoind, &payment);
    let txid = payment.compute_txid().to_string();
    assert_eq!(wait_for_problem(&node, "no-broadcast", &txid)["severe"], true);

    let world = FakePeer::start_at(([127, 0, 0, 1], port).into(), &chain, Conduct::Honest);
    wait_for_all(&world, &[&payment]);
    node.wait(|it| !it["problems"].to_string().contains("no-broadcast"));
}
