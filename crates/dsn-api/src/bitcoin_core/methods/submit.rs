//! `sendrawtransaction` and `testmempoolaccept`.

use std::collections::HashSet;

use bitcoin::consensus::encode::{deserialize_hex, serialize};
use bitcoin::{Amount, Transaction, Txid, Wtxid};
use dsn_chain::{Invalid, Verdict};
use serde::Serialize;

use super::cannot_tell;
use crate::bitcoin_core::envelope::Invocation;
use crate::bitcoin_core::error::{Code, RpcError};
use crate::bitcoin_core::json::{Kind, Outcome, encode};
use crate::bitcoin_core::params::{Arg, Param};
use crate::bitcoin_core::render::{Btc, Text, is_unspendable};
use crate::bitcoin_core::service::Service;

const MAX_FEE_RATE: Param = Param::loose("maxfeerate");
const MAX_PACKAGE: usize = 25;
const ONE_INPUT: &str = "Make sure the tx has at least one input.";

/// The caller's guard against a mistaken fee, for 1,000 virtual bytes. Zero allows any.
#[derive(Clone, Copy)]
struct FeeLimit(Amount);

impl FeeLimit {
    fn read(arg: Arg<'_>) -> Result<Self, RpcError> {
        match arg.amount_or(Amount::ONE_BTC / 10)? {
            rate if rate < Amount::ONE_BTC => Ok(Self(rate)),
            _ => Err(Code::InvalidParameter
                .because("Fee rates larger than or equal to 1BTC/kvB are not accepted")),
        }
    }

    fn forbids(self, fee: u64, vsize: u32) -> bool {
        self.0 > Amount::ZERO && fee > (self.0.to_sat() * u64::from(vsize)).div_ceil(1000)
    }
}

fn decode(hex: &str) -> Option<Transaction> {
    deserialize_hex(hex).ok().filter(|transaction: &Transaction| !transaction.input.is_empty())
}

pub(super) async fn send(service: &Service, call: &Invocation<'_>) -> Outcome {
    let hex = Param::required("hexstring", Kind::String);
    let [hex, limit, max_burn] = call.bind([hex, MAX_FEE_RATE, Param::loose("maxburnamount")])?;
    let max_burn = max_burn.amount_or(Amount::ZERO)?;
    let transaction = decode(&hex.text()?)
        .ok_or_else(|| Code::Undecodable.because(format!("TX decode failed. {ONE_INPUT}")))?;
    let mut outputs = transaction.output.iter();
    if outputs.any(|output| is_unspendable(&output.script_pubkey) && output.value > max_burn) {
        return Err(Code::TransactionError
            .because("Unspendable output exceeds maximum configured by user (maxburnamount)"));
    }
    let limit = FeeLimit::read(limit)?;

    let (txid, raw) = (transaction.compute_txid(), bytes::Bytes::from(serialize(&transaction)));
    // It is sent only once its fee is known to be within the limit.
    let verdict = match service.node.check_transaction(raw.clone()).await.verdict {
        Verdict::Valid { fee, vsize } if limit.forbids(fee, vsize) => {
            return Err(Code::TransactionError
                .because("Fee exceeds maximum configured by user (e.g. -maxtxfee, maxfeerate)"));
        }
        Verdict::Valid { .. } | Verdict::Invalid(Invalid::AlreadyInMempool) => {
            service.node.send_transaction(raw).await.verdict
        }
        refusal => refusal,
    };
    match verdict {
        Verdict::Valid { .. } | Verdict::Invalid(Invalid::AlreadyInMempool) => encode(&Text(txid)),
        Verdict::Unknown(reason) => Err(cannot_tell(format!("whether {txid} is valid"), &reason)),
        Verdict::Invalid(Invalid::AlreadyConfirmed { .. }) => {
            Err(Code::AlreadyConfirmed.because("Transaction outputs already in utxo set"))
        }
        Verdict::Invalid(reason) if lacks_input(&reason) => {
            Err(Code::TransactionError.because(reason.code()))
        }
        Verdict::Invalid(reason) => Err(Code::TransactionRejected.because(details(&reason))),
    }
}

#[derive(Serialize)]
struct Tested {
    txid: Text<Txid>,
    wtxid: Text<Wtxid>,
    #[serde(flatten)]
    finding: Finding,
}

#[derive(Serialize)]
#[serde(untagged, rename_all_fields = "kebab-case")]
enum Finding {
    Allowed {
        allowed: bool,
        vsize: u32,
        fees: Fees,
    },
    Refused {
        allowed: bool,
        reject_reason: &'static str,
        #[serde(skip_serializing_if = "Option::is_none")]
        reject_details: Option<String>,
    },
    NotJudged {
        package_error: &'static str,
    },
}

#[derive(Serialize)]
#[serde(rename_all = "kebab-case")]
struct Fees {
    base: Btc,
    effective_feerate: Btc,
    effective_includes: [Text<Wtxid>; 1],
}

pub(super) async fn test(service: &Service, call: &Invocation<'_>) -> Outcome {
    let [list, limit] = call.bind([Param::required("rawtxs", Kind::Array), MAX_FEE_RATE])?;
    let list = list.list()?;
    if !(1..=MAX_PACKAGE).contains(&list.len()) {
        let size = format!("Array must contain between 1 and {MAX_PACKAGE} transactions.");
        return Err(Code::InvalidParameter.because(size));
    }
    let limit = FeeLimit::read(limit)?;
    let mut package = Vec::new();
    for hex in list {
        let hex = hex.text()?;
        let undecodable =
            || Code::Undecodable.because(format!("TX decode failed: {hex} {ONE_INPUT}"));
        package.push(decode(&hex).ok_or_else(undecodable)?);
    }

    let fault = package_fault(&package)?;
    let mut tested = Vec::new();
    for transaction in &package {
        let finding = match fault {
            Some(package_error) => Finding::NotJudged { package_error },
            None => judge(service, transaction, limit).await?,
        };
        let (txid, wtxid) = (Text(transaction.compute_txid()), Text(transaction.compute_wtxid()));
        tested.push(Tested { txid, wtxid, finding });
    }
    encode(&tested)
}

/// Members are judged one by one, which is right only if none touches another.
fn package_fault(package: &[Transaction]) -> Result<Option<&'static str>, RpcError> {
    let txids: HashSet<Txid> = package.iter().map(Transaction::compute_txid).collect();
    if txids.len() < package.len() {
        return Ok(Some("package-contains-duplicates"));
    }
    let mut spent = HashSet::new();
    for transaction in package {
        let inputs = || transaction.input.iter().map(|input| input.previous_output);
        if inputs().any(|outpoint| txids.contains(&outpoint.txid)) {
            return Err(Code::Misc.because(
                "This node cannot test a child with its parent: send the parent, then test the child",
            ));
        }
        if inputs().any(|outpoint| spent.contains(&outpoint)) {
            return Ok(Some("conflict-in-package"));
        }
        spent.extend(inputs());
    }
    Ok(None)
}

async fn judge(
    service: &Service,
    transaction: &Transaction,
    limit: FeeLimit,
) -> Result<Finding, RpcError> {
    let refused = |reject_reason, reject_details| Finding::Refused {
        allowed: false,
        reject_reason,
        reject_details,
    };
    Ok(match service.node.check_transaction(serialize(transaction).into()).await.verdict {
        Verdict::Valid { fee, vsize } if limit.forbids(fee, vsize) => {
            refused("max-fee-exceeded", None)
        }
        Verdict::Valid { fee, vsize } => {
            let fees = Fees {
                base: Btc(Amount::from_sat(fee)),
                effective_feerate: Btc(Amount::from_sat(fee * 1000 / u64::from(vsize))),
                effective_includes: [Text(transaction.compute_wtxid())],
            };
            Finding::Allowed { allowed: true, vsize, fees }
        }
        Verdict::Invalid(reason) if lacks_input(&reason) => refused("missing-inputs", None),
        Verdict::Invalid(reason) => refused(reason.code(), Some(details(&reason))),
        Verdict::Unknown(reason) => {
            let question = format!("whether {} is valid", transaction.compute_txid());
            return Err(cannot_tell(question, &reason));
        }
    })
}

fn lacks_input(reason: &Invalid) -> bool {
    matches!(reason, Invalid::Spent { .. } | Invalid::MissingInput { .. })
}

/// Core's reject reason, followed by Core's details where this node has the same facts.
fn details(reason: &Invalid) -> String {
    let money = |sats| {
        let text = Btc(Amount::from_sat(sats)).to_string();
        let (to_cents, rest) = text.split_at(text.len() - 6);
        format!("{to_cents}{}", rest.trim_end_matches('0'))
    };
    let code = reason.code();
    match *reason {
        Invalid::Overspend { inputs, outputs } => {
            format!("{code}, value in ({}) < value out ({})", money(inputs), money(outputs))
        }
        Invalid::ImmatureCoinbase { depth } => {
            format!("{code}, tried to spend coinbase at depth {depth}")
        }
        Invalid::FeeTooLow { fee, needed } => format!("{code}, {fee} < {needed}"),
        Invalid::Script { .. } | Invalid::Dust { .. } | Invalid::Conflict { .. } => {
            format!("{code}, {reason}")
        }
        _ => code.to_owned(),
    }
}
