//! Both state machines against what two Bitcoin Core nodes really said to each other.

use std::time::Duration;

use bitcoin::{
    block::Header,
    consensus,
    hashes::{Hash as _, sha256d},
    p2p::message::NetworkMessage,
};
use bytes::{Bytes, BytesMut};
use dsn_chain::{HeaderChain, Network};

use super::{
    Relay,
    address::Place,
    client::{Action, Client, Dialler},
    frame::{self, Decoder, Incoming},
    server::{Answer, Server},
    testing::*,
};

const NETWORK: Network = Network::Regtest;
const NOW: Duration = Duration::ZERO;

/// The frames that one side sent in a scenario.
fn frames(scenario: &str, from_dialler: bool) -> Vec<Vec<u8>> {
    let text = std::fs::read_to_string(data("core/p2p/exchanges.jsonl")).unwrap();
    let lines = text.lines().map(|line| serde_json::from_str::<serde_json::Value>(line).unwrap());
    (lines.filter(|it| it["scenario"] == scenario && it["command"] != "<close>"))
        .filter(|it| (it["direction"] == "dialer_to_listener") == from_dialler)
        .map(|line| {
            let command = format!("{:\0<12}", line["command"].as_str().unwrap());
            let payload = hex::decode(line["payload"].as_str().unwrap()).unwrap();
            let (length, sum) = (payload.len() as u32, sha256d::Hash::hash(&payload));
            [&NETWORK.magic()[..], command.as_bytes(), &length.to_le_bytes(), &sum[..4], &payload]
                .concat()
        })
        .collect()
}

/// Those frames, decoded as they would be if they came seven bytes at a time.
fn messages(scenario: &str, from_dialler: bool) -> Vec<Incoming> {
    let (mut decoder, mut buffer) = (Decoder::new(NETWORK, true), BytesMut::new());
    let mut messages = Vec::new();
    for bytes in frames(scenario, from_dialler).concat().chunks(7) {
        buffer.extend_from_slice(bytes);
        messages.extend(decoder.decode(&mut buffer).unwrap());
    }
    assert!(buffer.is_empty());
    messages
}

fn blocks(scenario: &str) -> Vec<Bytes> {
    let block = |it| if let Incoming::Block(raw) = it { Some(raw) } else { None };
    messages(scenario, false).into_iter().filter_map(block).collect()
}

fn header(block: &Bytes) -> Header {
    consensus::deserialize(&block[..80]).unwrap()
}

#[test]
#[ignore = "needs DSN_TEST_DATA"]
fn what_is_decoded_encodes_to_the_same_bytes() {
    let scenarios = "initial_download new_block_compact_empty transaction_relay new_block_compact \
        unknown_transaction new_block_plain getblockfrompeer pruned_block pruned_block_noban";
    let mut count = 0;
    for (scenario, side) in scenarios.split(' ').flat_map(|it| [(it, true), (it, false)]) {
        let recorded = frames(scenario, side);
        for message in messages(scenario, side) {
            let frame = match message {
                Incoming::Block(raw) => frame::Encoder::new(NETWORK).frame("block", &raw),
                Incoming::Transaction(raw) => frame::Encoder::new(NETWORK).frame("tx", &raw),
                Incoming::Message(message) => frame::encode(NETWORK, message),
            };
            assert!(recorded.contains(&frame), "{scenario}: {}", hex::encode(frame));
            count += 1;
        }
    }
    assert!(count > 250, "{count}");
}

#[test]
#[ignore = "needs DSN_TEST_DATA"]
fn the_client_downloads_a_chain_from_a_recorded_listener() {
    let (mut chain, relay) = (HeaderChain::new(NETWORK, None), Relay::default());
    let mut client = Client::new(NETWORK, Dialler::new(1, None, 0, NOW), NOW);
    client.connected(1, Place::Hidden, LOCAL, NOW);
    let mut delivered = Vec::new();
    // Compact blocks and a mempool that were not asked for follow, and must do no harm.
    let scenarios = ["initial_download", "new_block_compact_empty", "unknown_transaction"];
    for incoming in scenarios.into_iter().flat_map(|scenario| messages(scenario, false)) {
        match incoming {
            Incoming::Block(raw) => client.receive_block(1, raw, NOW),
            Incoming::Transaction(_) => unreachable!(),
            Incoming::Message(message) => client.receive(1, message, &chain, &relay, NOW),
        }
        while let Some(action) = client.poll(&chain, NOW) {
            match action {
                Action::AddHeaders(_, headers) => {
                    extend(&mut chain, &headers);
                    (1..=105).for_each(|height| client.demand(chain.id_at(height).unwrap(), NOW));
                }
                Action::Deliver(_, block) => delivered.push(block.unwrap()),
                Action::Send(_, sent) => assert!(!format!("{sent:?}").contains("WTx")),
                Action::Dial(..) => {}
                other => panic!("{other:?}"),
            }
        }
    }
    assert!(delivered.len() == 105 && delivered == blocks("initial_download"));
    assert!(!client.is_catching_up(&chain));
}

#[test]
#[ignore = "needs DSN_TEST_DATA"]
fn the_server_answers_a_recorded_dialler_as_core_did() {
    let stored = blocks("initial_download");
    let chain = chain_of(NETWORK, &stored.iter().map(header).collect::<Vec<_>>());
    let answers = |scenario: &str| {
        let (mut server, mut answers) = (Server::new(LOCAL, chain.tip(), NOW), Vec::new());
        for incoming in messages(scenario, true) {
            let Incoming::Message(message) = incoming else { unreachable!() };
            server.receive(message, &chain, &Relay::default(), NOW).unwrap();
            while let Some(answer) = server.poll(&chain, chain.tip()) {
                answers.push(match answer {
                    Answer::Message(message) => Incoming::Message(message),
                    Answer::Block { id, witness } => {
                        assert!(witness);
                        server.block_sent(NOW);
                        Incoming::Block(stored[id.height as usize - 1].clone())
                    }
                });
            }
        }
        answers
    };
    // Core also says things of its own accord, which this node has no need to.
    let asked_for = |mut all: Vec<Incoming>| {
        use NetworkMessage::{Headers, Pong, Verack, WtxidRelay};
        all.retain(|it| {
            matches!(
                it,
                Incoming::Block(_) | Incoming::Message(Headers(_) | Pong(_) | Verack | WtxidRelay)
            )
        });
        all
    };
    let scenario = "initial_download";
    assert_eq!(asked_for(answers(scenario)), asked_for(messages(scenario, false)));
    let fetched = Incoming::Block(blocks("getblockfrompeer").remove(0));
    assert_eq!(answers("getblockfrompeer").last(), Some(&fetched));
}
