//! What a validating node beside this one needs of it.

use std::ops::RangeInclusive;

use bitcoin::block::Header;
use dsn_chain::BlockId;

use super::Node;
use crate::{Error, Ruling};

impl Node {
    /// The block from which confirmations count. Beside a bitcoind that is its last known tip, which
    /// the node's own may be ahead of. `None` until there is one.
    pub fn validated_tip(&self) -> Option<BlockId> {
        self.0.view.chain.validated_tip()
    }

    /// The ruling in force.
    #[doc(hidden)]
    pub fn ruling(&self) -> Option<Ruling> {
        self.0.view.chain.ruling()
    }

    /// Adds a validator's headers, and puts its ruling in force in the same step.
    ///
    /// # Errors
    ///
    /// As [`add_headers`](Self::add_headers).
    #[doc(hidden)]
    pub async fn set_ruling(&self, headers: Vec<Header>, ruling: Ruling) -> Result<(), Error> {
        self.with_chain(move |it| it.add_ruled_headers(&headers, Some(ruling))).await?
    }

    /// Lets proof of work decide again, unless [`Config::validator`](crate::Config::validator) says
    /// that a validator always does.
    #[doc(hidden)]
    pub fn lift_ruling(&self) {
        if !self.0.view.chain.has_validator {
            drop(self.0.runtime.blocking(&self.0.view.chain, |it| it.add_ruled_headers(&[], None)));
        }
    }

    /// The first of these heights of which the node lacks something that it should keep. All that it
    /// holds below there is durable.
    ///
    /// # Errors
    ///
    /// If it cannot be made durable.
    #[doc(hidden)]
    pub async fn first_lacking(&self, heights: RangeInclusive<u32>) -> Result<Option<u32>, Error> {
        self.with_disk(move |disk| disk.owner().first_lacking(heights)).await?
    }
}
