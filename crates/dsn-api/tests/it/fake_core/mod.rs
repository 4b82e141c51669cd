//! As much of Bitcoin Core as following, proxying, pruning and rescanning touch, with Core's own
//! error texts. It takes Core's command line, and every test of it also runs against Core itself.

mod chain;
mod wallet;

use std::collections::HashMap;

use serde_json::{Value, json};

use self::chain::Chain;
use self::wallet::Wallet;
use crate::support::Answer;

pub(crate) const PRUNED: (i64, &str) = (-1, "Block not available (pruned data)");
pub(crate) const WARMING_UP: (i64, &str) = (-28, "Loading block index…");

type Outcome = Result<Value, (i64, &'static str)>;

pub(crate) struct FakeCore {
    args: Vec<String>,
    chain: Chain,
    wallets: HashMap<String, Wallet>,
}

impl FakeCore {
    pub(crate) fn new(args: Vec<String>) -> Self {
        let prune = args.iter().find_map(|arg| arg.strip_prefix("-prune=")?.parse().ok());
        Self { args, chain: Chain::new(prune.unwrap_or(0)), wallets: HashMap::new() }
    }

    fn has(&self, arg: &str) -> bool {
        self.args.iter().any(|given| given == arg)
    }

    /// `user` is whoever has logged in.
    pub(crate) fn serve(&mut self, target: &str, user: Option<&str>, body: &[u8]) -> Answer {
        if let Some(route) = target.strip_prefix("/rest/") {
            let answer = self.chain.rest(route, body).filter(|_| self.has("-rest"));
            return answer.unwrap_or_else(|| Answer::bare(404));
        }
        let Some(user) = user else { return Answer::bare(if body.is_empty() { 405 } else { 401 }) };
        let list = format!("-rpcwhitelist={user}:");
        let list = self.args.iter().find_map(|arg| arg.strip_prefix(&list)).map(str::to_owned);
        let wallet = target.strip_prefix("/wallet/").unwrap_or_default();
        let wallet = percent_encoding::percent_decode_str(wallet).decode_utf8_lossy();
        let mut allowed = true;
        let answer = frame(body, |method, params| {
            allowed &= list.as_ref().is_none_or(|list| list.split(',').any(|it| it == method));
            if allowed { self.call(&wallet, method, params) } else { Ok(Value::Null) }
        });
        if allowed { answer } else { Answer::bare(403) }
    }

    fn call(&mut self, wallet: &str, method: &str, params: &Value) -> Outcome {
        let filters = self.has("-blockfilterindex");
        match method {
            "createwallet" => {
                self.wallets.insert(params[0].as_str().unwrap().into(), Wallet::default());
                Ok(json!({}))
            }
            "getindexinfo" if filters => {
                Ok(json!({ "basic block filter index": { "synced": true } }))
            }
            "getindexinfo" => Ok(json!({})),
            "scanblocks" if filters => Ok(wallet::scan_filters(&self.chain, params)),
            "deriveaddresses" => Ok(wallet::addresses(params)),
            "getdescriptorinfo" => Ok(json!({ "descriptor": params[0] })),
            "getbalances" | "getwalletinfo" | "importdescriptors" | "listdescriptors"
            | "rescanblockchain" => match self.wallets.get_mut(wallet) {
                Some(wallet) => wallet.call(&self.chain, method, params),
                None => Err((-18, "Requested wallet does not exist or is not loaded")),
            },
            _ => self.chain.call(method, params),
        }
    }
}

/// Answers a request's calls, framed as Core frames them.
pub(crate) fn frame(request: &[u8], mut run: impl FnMut(&str, &Value) -> Outcome) -> Answer {
    let mut answer = |call: &Value| {
        let outcome = run(call["method"].as_str().unwrap(), &call["params"])
            .map_err(|(code, message)| json!({ "code": code, "message": message }));
        match (call["jsonrpc"] == "2.0", call.get("id"), outcome) {
            (true, None, _) => None,
            (true, id, Ok(result)) => Some(json!({ "jsonrpc": "2.0", "result": result, "id": id })),
            (true, id, Err(error)) => Some(json!({ "jsonrpc": "2.0", "error": error, "id": id })),
            (_, id, Ok(result)) => Some(json!({ "result": result, "error": null, "id": id })),
            (_, id, Err(error)) => Some(json!({ "result": null, "error": error, "id": id })),
        }
    };
    let body = match serde_json::from_slice(request).unwrap_or(json!([])) {
        Value::Array(calls) => calls.iter().filter_map(answer).collect(),
        call => answer(&call).unwrap(),
    };
    let status = if body["error"].is_null() || body["jsonrpc"] == "2.0" { 200 } else { 500 };
    Answer::new(status, Some("application/json"), format!("{body}\n"))
}
