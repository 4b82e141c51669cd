//! The state of the chain and of the node.

use std::cmp::Reverse;

use bitcoin::{Amount, BlockHash};
use dsn_chain::{BlockId, MempoolLimits};
use serde::Serialize;
use serde_json::{Value, json};

use crate::bitcoin_core::envelope::Invocation;
use crate::bitcoin_core::error::RpcError;
use crate::bitcoin_core::json::{Kind, Outcome, encode};
use crate::bitcoin_core::params::Param;
use crate::bitcoin_core::render::{Btc, Real, Text};
use crate::bitcoin_core::service::Service;

/// The release of Core whose answers these are. Clients choose their parser by it.
const CORE_VERSION: u32 = 310_000;
const PROTOCOL_VERSION: u32 = 70_016;

#[derive(Serialize)]
pub(crate) struct ChainInfo {
    chain: &'static str,
    blocks: u32,
    headers: u32,
    bestblockhash: Text<BlockHash>,
    bits: String,
    target: String,
    difficulty: Real,
    time: u32,
    mediantime: u32,
    verificationprogress: Real,
    initialblockdownload: bool,
    chainwork: String,
    size_on_disk: u64,
    pruned: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pruneheight: Option<u32>,
    warnings: Vec<String>,
}

impl Service {
    /// Every block with a header can be asked for, so only a checkpoint makes a node "pruned".
    pub(crate) fn chain_info(&self) -> Result<ChainInfo, RpcError> {
        let tip = self.last_position(self.tip()?.hash)?;
        let status = self.node.status();
        let pruned = status.base.height > 0 && !self.reports_unpruned();
        // A peer's height is only a claim, so it counts only while this node has work to do.
        let behind = !status.synced && status.swarm_height > tip.height.saturating_add(1);
        let is_stale = status.problems.iter().any(|it| it.code == "stale-chain" && it.severe);
        let progress = f64::from(tip.height) / f64::from(status.swarm_height);
        Ok(ChainInfo {
            chain: self.network().to_core_arg(),
            blocks: tip.height,
            headers: tip.height,
            bestblockhash: tip.hash,
            bits: tip.bits,
            target: tip.target,
            difficulty: tip.difficulty,
            time: tip.time,
            mediantime: tip.mediantime,
            verificationprogress: Real(if behind { progress } else { 1.0 }),
            initialblockdownload: behind || is_stale || tip.height == 0,
            chainwork: tip.chainwork,
            size_on_disk: status.disk_bytes,
            pruned,
            pruneheight: pruned.then_some(status.base.height),
            warnings: status.warnings,
        })
    }
}

pub(super) fn info(service: &Service, call: &Invocation<'_>) -> Outcome {
    call.bind([])?;
    encode(&service.chain_info()?)
}

pub(super) fn block_count(service: &Service, call: &Invocation<'_>) -> Outcome {
    call.bind([])?;
    encode(&service.tip()?.height)
}

pub(super) fn best_block_hash(service: &Service, call: &Invocation<'_>) -> Outcome {
    call.bind([])?;
    encode(&Text(service.tip()?.hash))
}

pub(super) fn block_hash(service: &Service, call: &Invocation<'_>) -> Outcome {
    let [height] = call.bind([Param::required("height", Kind::Number)])?;
    encode(&Text(service.hash_at(height.integer::<i32>()?.into())?))
}

pub(super) async fn tips(service: &Service, call: &Invocation<'_>) -> Outcome {
    call.bind([])?;
    let mut tips = vec![(service.tip()?, 0, "active")];
    for tip in service.node.headers(|chain| chain.side_tips()) {
        let fork = service.node.headers(|chain| chain.fork_height(&tip.hash));
        let has_body = service.node.transaction_count(tip).await.is_some();
        let status = if has_body { "valid-fork" } else { "headers-only" };
        tips.push((tip, tip.height - fork.unwrap_or(tip.height), status));
    }
    tips.sort_by_key(|(tip, ..)| Reverse(tip.height));
    let describe = |(BlockId { height, hash }, length, status)| json!({ "height": height, "hash": Text(hash), "branchlen": length, "status": status });
    encode(&Value::from_iter(tips.into_iter().map(describe)))
}

pub(super) fn network_info(service: &Service, call: &Invocation<'_>) -> Outcome {
    #[derive(Serialize)]
    struct NetworkInfo {
        #[serde(flatten)]
        connectivity: Value,
        relayfee: Btc,
        incrementalfee: Btc,
        localaddresses: [(); 0],
        warnings: Vec<String>,
    }
    call.bind([])?;
    let status = service.node.status();
    let networks = ["ipv4", "ipv6", "onion", "i2p", "cjdns"].map(|name| {
        let reachable = name.starts_with("ip");
        json!({
            "name": name,
            "limited": !reachable,
            "reachable": reachable,
            "proxy": "",
            "proxy_randomize_credentials": false,
        })
    });
    let connectivity = json!({
        "version": CORE_VERSION,
        "subversion": format!("/dsn:{}/", status.version),
        "protocolversion": PROTOCOL_VERSION,
        // The node is no part of Bitcoin's own peer-to-peer network.
        "localservices": "0000000000000000",
        "localservicesnames": [],
        "localrelay": true,
        "timeoffset": 0,
        "networkactive": true,
        "connections": status.peers,
        "connections_in": 0,
        "connections_out": status.peers,
        "networks": networks,
    });
    let least_fee = Amount::from_sat(MempoolLimits::default().min_fee_rate);
    encode(&NetworkInfo {
        connectivity,
        relayfee: Btc(least_fee),
        incrementalfee: Btc(least_fee),
        localaddresses: [],
        warnings: status.warnings,
    })
}
