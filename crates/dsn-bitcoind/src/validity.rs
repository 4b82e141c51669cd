//! Which of the node's branches bitcoind rejects.
//!
//! Whatever forks off below bitcoind's tip is out. What builds on its tip may be only news to it,
//! or waiting its turn to be downloaded, and the node may run ahead on that. But a block that
//! bitcoind knows, while it counts no header above its tip, is one that it has found invalid.

use std::cmp::Reverse;

use bitcoin::BlockHash;
use dsn_chain::BlockId;
use dsn_node::{Node, Ruling};

use crate::calls::ChainInfo;
use crate::{Bitcoind, Error};

/// The most children of one tip that are considered. Each takes a block's proof of work.
const CHILDREN: usize = 16;

/// Where the node's chain may go from bitcoind's tip. `None` if that tip is not among the node's
/// headers, or has just moved.
pub(crate) async fn ask(
    bitcoind: &Bitcoind,
    node: &Node,
    info: &ChainInfo,
) -> Result<Option<Ruling>, Error> {
    let Some(children) = children(node, info.hash) else { return Ok(None) };
    let earlier = node.ruling().filter(|ruling| ruling.tip == info.hash);
    let mut rejected = earlier.map(|ruling| ruling.rejected).unwrap_or_default();
    rejected.retain(|block| children.contains(block));
    if !info.is_downloading() {
        let mut known = Vec::new();
        for &child in children.iter().filter(|child| !rejected.contains(child)) {
            known.extend(bitcoind.knows(child).await?.then_some(child));
        }
        // A block that reached bitcoind a moment ago is known too.
        if !known.is_empty() {
            let now = bitcoind.chain_info().await?;
            if now.hash != info.hash {
                return Ok(None);
            } else if !now.is_downloading() {
                rejected.extend(known);
            }
        }
    }
    Ok(Some(Ruling::new(info.hash, &children, rejected)))
}

/// Likewise while bitcoind cannot be asked: what it said last still holds.
pub(crate) fn recall(node: &Node) -> Option<Ruling> {
    let Ruling { tip, rejected, .. } = node.ruling()?;
    Some(Ruling::new(tip, &children(node, tip)?, rejected))
}

/// The ends of the branches that the node is kept off despite their work, the heaviest first.
pub(crate) fn heavier(node: &Node) -> Vec<BlockId> {
    node.headers(|chain| {
        let work = |tip: &BlockId| chain.chain_work(&tip.hash);
        let (mut tips, best) = (chain.side_tips(), chain.tip().as_ref().and_then(work));
        tips.retain(|tip| work(tip) > best);
        tips.sort_by_cached_key(|tip| Reverse(work(tip)));
        tips
    })
}

fn children(node: &Node, tip: BlockHash) -> Option<Vec<BlockHash>> {
    let mut children = node.headers(|chain| Some(chain.children(chain.locate(&tip)?.id)))?;
    children.truncate(CHILDREN);
    Some(children)
}
