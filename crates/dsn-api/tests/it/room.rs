//! Clients that stop reading or sending lose their room to clients that do not.

use base64::prelude::{BASE64_STANDARD, Engine};
use bitcoin::ScriptBuf;
use bitcoin::consensus::encode::{serialize, serialize_hex};
use futures::future::join_all;
use serde_json::json;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpSocket, TcpStream};
use tokio::time::timeout;

use crate::bitcoind::Core;
use crate::made::{Made, coin, pay};
use crate::support::{Answer, DEADLINE, Dsn};

/// More than the kernel buffers for a client.
const BLOCK_BYTES: usize = 900_000;
/// More than a range stream reads ahead.
const RANGE_BLOCKS: usize = 24;

/// An archive with large blocks from height 101.
async fn archive(large_blocks: usize) -> (Made, Dsn) {
    let mut chain = Made::new();
    chain.grow_to(100);
    for height in 1..=large_blocks {
        let data = ScriptBuf::from_bytes(vec![0x6a; BLOCK_BYTES]);
        chain.mine(vec![pay(coin(&chain.at(height).txdata[0], 0), &[(0, data)])]);
    }
    let dsn = Dsn::archive().start().await;
    dsn.add(&chain.blocks).await;
    (chain, dsn)
}

fn get(path: &str) -> String {
    format!("GET {path} HTTP/1.1\r\nConnection: close\r\n\r\n")
}

fn post(path: &str, body: &str) -> String {
    let (login, length) = (BASE64_STANDARD.encode("alice:correct horse"), body.len());
    format!(
        "POST {path} HTTP/1.1\r\nConnection: close\r\nAuthorization: Basic {login}\r\n\
        Content-Type: application/json\r\nContent-Length: {length}\r\n\r\n{body}"
    )
}

fn range() -> String {
    let blocks = format!("101..{}", 100 + RANGE_BLOCKS);
    post("/api/v1/recover", &json!({ "blocks": blocks }).to_string())
}

/// A client that has sent something, and reads nothing until it is told to.
struct Paused(TcpStream);

impl Paused {
    async fn after(dsn: &Dsn, request: &str) -> Self {
        let socket = TcpSocket::new_v4().unwrap();
        socket.set_recv_buffer_size(64 << 10).unwrap();
        let address = dsn.url.strip_prefix("http://").unwrap().parse().unwrap();
        let mut stream = socket.connect(address).await.unwrap();
        // The node may hang up before it has all of the request.
        drop(timeout(DEADLINE, stream.write_all(request.as_bytes())).await.expect("no room"));
        Self(stream)
    }

    /// Clients whose answers have all begun.
    async fn answered(dsn: &Dsn, request: &str, count: usize) -> Vec<Self> {
        let one = async |_| {
            let client = Self::after(dsn, request).await;
            timeout(DEADLINE, client.0.readable()).await.expect("no answer began").unwrap();
            client
        };
        join_all((0..count).map(one)).await
    }

    /// The number of bytes that arrive before the connection ends.
    async fn resume(mut self) -> usize {
        let mut bytes = Vec::new();
        drop(timeout(DEADLINE, self.0.read_to_end(&mut bytes)).await.expect("it stayed open"));
        bytes.len()
    }
}

/// How many of the clients still get an answer of this length.
async fn finishing(clients: Vec<Paused>, length: usize) -> usize {
    let lengths = join_all(clients.into_iter().map(Paused::resume)).await;
    lengths.into_iter().filter(|&received| received > length).count()
}

#[tokio::test(flavor = "multi_thread")]
async fn unread_answers_give_way_to_a_reader_and_only_as_far_as_needed() {
    let (chain, dsn) = archive(1).await;
    let path = format!("/rest/block/{}.bin", chain.tip().block_hash());
    let paused = Paused::answered(&dsn, &get(&path), 150).await;
    assert_eq!(dsn.get("/health").await.status, 200);
    assert!(dsn.get(&path).await.body == serialize(chain.tip()));
    let finished = finishing(paused, BLOCK_BYTES).await;
    assert!((1..150).contains(&finished), "{finished} finished");
}

#[tokio::test(flavor = "multi_thread")]
async fn unread_answers_of_bitcoinds_give_way_too() {
    let core = Core::start().await;
    let dsn = Dsn::seat(0, 2).proxying(core.client()).start().await;
    let large = Answer::new(200, Some("application/json"), vec![b' '; 10 << 20]);
    let injected = large.clone();
    core.inject(move |_| Some(injected.clone()));
    let call = r#"{"method":"getblock"}"#;
    for request in [get("/rest/mempool/contents.json"), post("/", call)] {
        let paused = Paused::answered(&dsn, &request, 14).await;
        assert!(dsn.post("/", call).await == large);
        assert!(finishing(paused, large.body.len()).await < 14);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn batches_that_compete_for_room_all_finish() {
    let (chain, dsn) = archive(1).await;
    let call = json!({ "method": "getblock", "params": [chain.tip().block_hash().to_string(), 0] });
    let (batch, hex) = (json!([call, call]).to_string(), serialize_hex(chain.tip()));
    for answer in join_all((0..10).map(|_| dsn.post("/", &batch))).await {
        let results = answer.json();
        assert!(results[0]["result"] == hex && results[1]["result"] == hex);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn unfinished_requests_give_way_to_a_whole_one() {
    let dsn = Dsn::archive().start().await;
    let call = format!(r#"{{"method":"getblockcount"}}{}"#, " ".repeat(10 << 20));
    let request = post("/", &call);
    let unfinished = || Paused::after(&dsn, &request[..request.len() - 1]);
    let (first, _second, _third) = (unfinished().await, unfinished().await, unfinished().await);
    assert_eq!(dsn.post("/", &call).await.status, 200);
    assert_eq!(first.resume().await, 0);
}

/// Takes 1,100 file descriptors.
#[tokio::test(flavor = "multi_thread")]
async fn silent_connections_give_way_to_a_health_check() {
    let (_, dsn) = archive(0).await;
    let mut silent = Vec::new();
    for _ in 0..520 {
        silent.push(Paused::after(&dsn, "GET /health HT").await);
    }
    assert_eq!(dsn.get("/health").await.status, 200);
    assert_eq!(silent.remove(0).resume().await, 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn an_answer_of_bitcoinds_that_is_too_long_to_hold_is_passed_on_as_it_is_read() {
    let core = Core::start().await;
    let dsn = Dsn::seat(0, 2).proxying(core.client()).start().await;
    let (length, call) = (129 << 20, r#"{"method":"listunspent"}"#);
    core.inject(move |_| Some(Answer::new(200, Some("application/json"), vec![b' '; length])));
    let paused = Paused::answered(&dsn, &post("/", call), 1).await;
    // Held whole, the first would fill the room, and be cut off for the second.
    assert_eq!(dsn.post("/", call).await.body.len(), length);
    assert_eq!(finishing(paused, length).await, 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_ninth_range_takes_the_place_of_one_paused_reader() {
    let (_, dsn) = archive(RANGE_BLOCKS).await;
    let paused = Paused::answered(&dsn, &range(), 8).await;
    let length = RANGE_BLOCKS * BLOCK_BYTES;
    assert!(Paused::after(&dsn, &range()).await.resume().await > length);
    assert_eq!(finishing(paused, length).await, 7);
}

#[tokio::test(flavor = "multi_thread")]
async fn eight_paused_range_readers_block_no_other_recovery() {
    let (chain, dsn) = archive(RANGE_BLOCKS).await;
    let paused = Paused::answered(&dsn, &range(), 8).await;
    // A stream's first block shows that its recovery has started.
    for Paused(stream) in &paused {
        let mut start = [0; 1024];
        let has_block = async || stream.peek(&mut start).await.unwrap() == start.len();
        crate::support::until("a first block", has_block).await;
    }
    let answer = dsn.get(&format!("/rest/block/{}.bin", chain.at(50).block_hash())).await;
    assert_eq!(answer.body, serialize(chain.at(50)));
    assert_eq!(finishing(paused, RANGE_BLOCKS * BLOCK_BYTES).await, 8);
}
