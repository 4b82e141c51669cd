//! Choosing the pruned blocks that may concern a wallet.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use bitcoin::ScriptBuf;
use dsn_bitcoin_p2p::{Filter, Filters};
use dsn_chain::BlockId;
use dsn_node::Node;

use super::RescanError;
use super::wallet::{Contents, Descriptor, Wallet};
use crate::Error;

/// The most heights that are chosen among at once, which is also the most between two bookmarks.
const STRIDE: u32 = Filters::AT_ONCE as u32;
const OWN_FILTERS_STRIDE: u32 = 10_000;

pub(super) enum Chooser {
    /// Every block, for this reason.
    All(&'static str),
    /// By bitcoind's own `blockfilterindex`.
    OwnFilters,
    /// By the filters of Bitcoin peers, which never learn the wallet's scripts.
    PeersFilters(Box<PeersFilters>),
}

pub(super) struct PeersFilters {
    pub(super) peers: Filters,
    /// The size of all filters so far.
    pub(super) bytes: u64,
    /// Those of the heights at hand, which may be matched again.
    filters: Arc<BTreeMap<BlockId, Vec<Filter>>>,
    /// By descriptor, as far along its keys as the wallet has looked.
    scripts: HashMap<String, Vec<ScriptBuf>>,
}

impl Chooser {
    /// The best way that there is.
    pub(super) async fn new(
        node: &Node,
        wallet: &Wallet<'_>,
        contents: &Contents,
    ) -> Result<Self, Error> {
        let Some(descriptors) = &contents.descriptors else {
            return Ok(Self::All("the wallet does not list its descriptors"));
        };
        if wallet.has_filters().await? {
            return Ok(Self::OwnFilters);
        }
        let Some(peers) = Filters::connect(node).await else {
            return Ok(Self::All(
                "none of this node's Bitcoin peers offers filters; --bitcoin-seeds finds some",
            ));
        };
        let mut chooser =
            PeersFilters { peers, bytes: 0, filters: Arc::default(), scripts: HashMap::new() };
        Ok(match chooser.scripts(wallet, descriptors).await? {
            Some(_) => Self::PeersFilters(chooser.into()),
            None => Self::All(NO_SCRIPTS),
        })
    }

    pub(super) fn is_filtered(&self) -> bool {
        !matches!(self, Self::All(_))
    }

    /// The last height that is chosen among together with `first`.
    pub(super) fn reach(&self, first: u32) -> u32 {
        match self {
            Self::OwnFilters => first + OWN_FILTERS_STRIDE - 1,
            // The filters at hand are used up before more are fetched.
            Self::PeersFilters(it) => match it.filters.keys().next_back() {
                Some(last) if last.height >= first => last.height,
                _ => first + STRIDE - 1,
            },
            Self::All(_) => first + STRIDE - 1,
        }
    }

    /// The blocks in `first..=last` that may concern the wallet.
    pub(super) async fn wanted(
        &mut self,
        wallet: &Wallet<'_>,
        contents: &Contents,
        first: u32,
        last: u32,
    ) -> Result<Vec<BlockId>, RescanError> {
        let matches = match (&mut *self, &contents.descriptors) {
            (Self::OwnFilters, _) => wallet.filter(contents, first, last).await?,
            (Self::PeersFilters(it), Some(descriptors)) => {
                it.matches(wallet, descriptors, first, last).await?
            }
            _ => None,
        };
        if let Some(matches) = matches {
            return Ok(matches);
        }
        if self.is_filtered() {
            *self = Self::All(NO_SCRIPTS);
        }
        Ok(wallet.bitcoind.ids(first..=last).await?)
    }
}

const NO_SCRIPTS: &str = "the wallet has a descriptor whose scripts bitcoind cannot list";

impl PeersFilters {
    /// `None` if filters cannot tell.
    async fn matches(
        &mut self,
        wallet: &Wallet<'_>,
        descriptors: &[Descriptor],
        first: u32,
        last: u32,
    ) -> Result<Option<Vec<BlockId>>, RescanError> {
        let Some(scripts) = self.scripts(wallet, descriptors).await? else { return Ok(None) };
        let blocks = wallet.bitcoind.ids(first..=last).await?;
        if !blocks.iter().all(|id| self.filters.contains_key(id)) {
            let filters = self.peers.fetch(&blocks).await?;
            self.bytes += filters.iter().flatten().map(|it| it.size() as u64).sum::<u64>();
            self.filters = Arc::new(blocks.iter().copied().zip(filters).collect());
        }
        let filters = self.filters.clone();
        let is_hit = move |id: &BlockId| filters[id].iter().any(|it| it.matches(&scripts));
        let hits = tokio::task::spawn_blocking(move || blocks.into_iter().filter(is_hit).collect());
        Ok(Some(hits.await.map_err(std::io::Error::from)?))
    }

    /// Every script that the wallet looks for now. `None` if bitcoind cannot list them all.
    async fn scripts(
        &mut self,
        wallet: &Wallet<'_>,
        descriptors: &[Descriptor],
    ) -> Result<Option<Vec<ScriptBuf>>, Error> {
        for descriptor in descriptors {
            let known = self.scripts.entry(descriptor.desc.clone()).or_default();
            let Some(more) = wallet.scripts(descriptor, known.len() as u64).await? else {
                return Ok(None);
            };
            known.extend(more);
        }
        Ok(Some(self.scripts.values().flatten().cloned().collect()))
    }
}
