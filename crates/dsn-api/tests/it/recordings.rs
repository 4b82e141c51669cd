//! Bitcoin Core's recorded answers, and every way in which ours may differ from them.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;

use serde::Deserialize;
use serde_json::value::RawValue;

use crate::support::Answer;

/// One request and Core's answer. RPC has a `request`, and REST a `path`.
#[derive(Clone, Deserialize)]
pub(crate) struct Exchange {
    pub(crate) name: String,
    #[serde(alias = "path")]
    pub(crate) request: String,
    pub(crate) status: u16,
    pub(crate) content_type: Option<String>,
    encoding: Option<String>,
    pub(crate) response: String,
}

pub(crate) fn core_data(name: &str) -> PathBuf {
    PathBuf::from(std::env::var_os("DSN_TEST_DATA").expect("DSN_TEST_DATA")).join("core").join(name)
}

pub(crate) fn load(name: &str) -> Vec<Exchange> {
    let lines = std::fs::read_to_string(core_data(name)).unwrap();
    lines.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

/// A kind of difference, named as in the table of docs/reference/rpc.md.
pub(crate) struct Difference {
    pub(crate) name: &'static str,
    /// It applies to exchanges whose name contains one of these.
    exchanges: &'static [&'static str],
    /// It excuses these members, at any depth.
    members: &'static [&'static str],
}

pub(crate) const DIFFERENCES: &[Difference] = &[
    Difference {
        name: "Identity",
        exchanges: &["chaininfo", "getnetworkinfo"],
        members: &[
            "version",
            "subversion",
            "protocolversion",
            "localservices",
            "localservicesnames",
            "size_on_disk",
            "warnings",
        ],
    },
    Difference {
        name: "Undo data",
        exchanges: &["block/", "getrawtransaction/2"],
        members: &["fee", "prevout"],
    },
    Difference {
        name: "Help text",
        exchanges: &["error/missing-param", "error/extra-param"],
        members: &["message"],
    },
    Difference {
        name: "Reject details",
        exchanges: &["/badsig-", "sendrawtransaction/dust", "sendrawtransaction/conflict"],
        members: &["message", "reject-reason", "reject-details"],
    },
    Difference {
        name: "Mempool bookkeeping",
        exchanges: &["getrawmempool/verbose"],
        members: &["time", "unbroadcast", "bip125-replaceable"],
    },
];

impl Exchange {
    pub(crate) fn body(&self) -> Vec<u8> {
        match self.encoding.as_deref() {
            Some("hex") => hex::decode(&self.response).unwrap(),
            _ => self.response.clone().into_bytes(),
        }
    }

    /// The listed differences that `answer` shows, which is none only if it has Core's very bytes.
    /// Any other difference is an error.
    pub(crate) fn compare(&self, answer: &Answer) -> Result<BTreeSet<&'static str>, String> {
        let fault = |what: String| format!("{}: {what}", self.name);
        // Core's web server labels its empty 404 as HTML.
        if !self.response.is_empty() && answer.content_type != self.content_type {
            return Err(fault(format!("content type {:?}", answer.content_type)));
        }
        if (answer.status, &answer.body[..]) == (self.status, &self.body()[..]) {
            return Ok(BTreeSet::new());
        }
        let (core, ours) =
            (leaves(self.status, &self.response), leaves(answer.status, answer.text()));
        let differing = core.keys().chain(ours.keys()).filter(|at| core.get(*at) != ours.get(*at));
        let excuse = |at: &Vec<String>| {
            let (core, ours) = (core.get(at), ours.get(at));
            // An excused text must still begin with the same word: the method, or the reason.
            let word = |text: &String| text.split([' ', ',', '\\', '"']).nth(1).map(str::to_owned);
            let is_prose =
                at.last().is_some_and(|last| last == "message" || last.starts_with("reject"));
            let begins_alike = !is_prose || core.map(word) == ours.map(word);
            let listed = DIFFERENCES.iter().filter(|_| begins_alike).find(|difference| {
                difference.exchanges.iter().any(|part| self.name.contains(part))
                    && at.iter().any(|member| difference.members.contains(&member.as_str()))
            });
            listed.map(|d| d.name).ok_or_else(|| fault(format!("{at:?} is {ours:?}, not {core:?}")))
        };
        let found: BTreeSet<_> = differing.map(excuse).collect::<Result<_, _>>()?;
        if found.is_empty() {
            return Err(fault(format!("the same values in another form: {}", answer.text())));
        }
        Ok(found)
    }
}

/// The text of every scalar by its path, so that even `1.0` differs from `1.00`.
fn leaves(status: u16, body: &str) -> BTreeMap<Vec<String>, String> {
    let mut leaves = BTreeMap::from([(vec!["HTTP status".to_owned()], status.to_string())]);
    let mut pending = vec![(Vec::new(), body.trim_end())];
    while let Some((at, text)) = pending.pop() {
        let items = serde_json::from_str::<Vec<&RawValue>>(text)
            .map(|items| (0..).map(|i: u32| i.to_string()).zip(items).collect());
        let members: BTreeMap<String, &RawValue> =
            items.or_else(|_| serde_json::from_str(text)).unwrap_or_default();
        if members.is_empty() {
            leaves.insert(at.clone(), text.to_owned());
        }
        pending.extend(members.into_iter().map(|(key, v)| ([&at[..], &[key]].concat(), v.get())));
    }
    leaves
}

/// Gathers the comparisons of a replay, so that one run shows every fault.
#[derive(Default)]
pub(crate) struct Tally {
    pub(crate) identical: usize,
    pub(crate) differences: BTreeMap<&'static str, usize>,
    faults: Vec<String>,
}

impl Tally {
    pub(crate) fn add(&mut self, exchange: &Exchange, answer: &Answer) {
        match exchange.compare(answer) {
            Ok(found) if found.is_empty() => self.identical += 1,
            Ok(found) => {
                found.iter().for_each(|name| *self.differences.entry(name).or_default() += 1)
            }
            Err(fault) => self.faults.push(fault),
        }
    }

    #[track_caller]
    pub(crate) fn assert_faultless(&self) {
        println!("{} byte for byte; listed differences: {:?}", self.identical, self.differences);
        assert!(self.faults.is_empty(), "{}", self.faults.join("\n"));
        assert!(self.identical > 0);
    }
}
