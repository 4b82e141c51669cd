//! `walk URL COOKIE_FILE TRANSACTION_HEX` uses a server as it would use Bitcoin Core 31.
//! It prints every block in hex, a line each, and then sends the transaction.

#![allow(deprecated, reason = "the library is moving these methods to another crate")]

use std::error::Error;

use corepc_client::bitcoin::Transaction;
use corepc_client::bitcoin::consensus::encode::{deserialize_hex, serialize_hex};
use corepc_client::client_sync::Auth;
use corepc_client::client_sync::v31::Client;

type Result = std::result::Result<(), Box<dyn Error>>;

fn main() -> Result {
    let [_, url, cookie, payment] = &Vec::from_iter(std::env::args())[..] else {
        return Err("usage: walk URL COOKIE_FILE TRANSACTION_HEX".into());
    };
    let client = Client::new_with_auth(url, Auth::CookieFile(cookie.into()))?;
    client.check_expected_server_version()?;
    walk(&client)?;
    send(&client, &deserialize_hex(payment)?)
}

fn walk(client: &Client) -> Result {
    let info = client.get_blockchain_info()?.into_model()?;
    assert!(!info.pruned && !info.initial_block_download);
    assert_eq!(client.get_chain_tips()?.into_model()?.0[0].hash, info.best_block_hash);

    let mut next = Some(client.get_block_hash(0)?.block_hash()?);
    for height in 0..=info.blocks {
        let hash = client.get_block_hash(height.into())?.block_hash()?;
        assert_eq!(Some(hash), next);
        let block = client.get_block(hash)?;
        let listed = client.get_block_verbose_one(hash)?.into_model()?.tx;
        assert!(listed.into_iter().eq(block.txdata.iter().map(Transaction::compute_txid)));
        assert_eq!(client.get_block_verbose_two(hash)?.tx.len(), block.txdata.len());
        next = client.get_block_header_verbose(&hash)?.into_model()?.next_block_hash;
        println!("{}", serialize_hex(&block));
    }
    assert_eq!(next, None);
    Ok(())
}

fn send(client: &Client, payment: &Transaction) -> Result {
    let txid = client.send_raw_transaction(payment)?.txid()?;
    assert_eq!(client.get_raw_mempool()?.0, [txid.to_string()]);
    assert!(client.get_raw_mempool_verbose()?.into_model()?.0.contains_key(&txid));
    assert_eq!(client.get_tx_out(txid, 0)?.into_model()?.tx_out, payment.output[0]);
    Ok(())
}
