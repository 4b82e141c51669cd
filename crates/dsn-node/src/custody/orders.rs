//! What the keeper's decisions mean for the rest of the node.

use dsn_policy::{
    SectorSet,
    keeper::{Progress, Terms},
};

/// What the keeper tells the node's other tasks.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Orders {
    pub terms: Terms,
    pub fetch_first: SectorSet,
    /// The operator has asked the node to hand over all that it has.
    pub leaves: bool,
    pub hand_over: Option<Progress>,
}
