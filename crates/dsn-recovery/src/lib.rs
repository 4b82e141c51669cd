//! Both sides of a block recovery, as state machines without I/O.
//!
//! [`Recovery`] is the side that asks. It turns targets and what peers advertise into requests,
//! checks every answer against the block's header, and says who lied and who was silent.
//! [`serve`] is the side that answers. Bytes go in and out and the time is an argument, so a node
//! and a simulator run the same code.
//!
//! ```
//! use std::time::Duration;
//!
//! use dsn_chain::{Block, BlockId, Network};
//! use dsn_policy::Holdings;
//! use dsn_recovery::{Event, Goal, Holder, Kept, Library, Output, Recovery, Strategy, Target};
//!
//! struct Archive(Block);
//! impl Library for Archive {
//!     fn get(&self, id: BlockId) -> Option<Kept> {
//!         (id == self.0.id()).then(|| Kept::Block(self.0.clone()))
//!     }
//! }
//!
//! let network = Network::Mainnet;
//! let archive = Archive(Block::check(network.genesis_block(), 0, network)?);
//! let target = Target::new(archive.0.id(), archive.0.header(), Goal::Block(Strategy::Fountain));
//! let holder = Holder::new("archive", Holdings::default().with_whole(0..=0));
//!
//! let now = Duration::ZERO;
//! let mut recovery = Recovery::new(network, vec![target], [holder].into(), 1, now);
//! while let Some(event) = recovery.poll(now) {
//!     match event {
//!         Event::Send { id, request, .. } => {
//!             recovery.handle_response(id, dsn_recovery::serve(request, &archive)?, now);
//!         }
//!         Event::Done { result: Ok(Output::Block(block)), .. } => {
//!             assert_eq!(block.bytes(), archive.0.bytes());
//!         }
//!         other => panic!("{other:?}"),
//!     }
//! }
//! assert!(recovery.is_finished());
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod client;
mod compression;
mod event;
#[doc(hidden)]
pub mod liar;
mod limits;
mod pack;
mod report;
mod server;
mod target;

pub use client::Recovery;
pub use event::{Event, Failure, Lie, Output, RequestId};
pub use limits::{MAX_REQUEST_BYTES, MAX_RESPONSE_BYTES};
pub use report::{PeerReport, Progress, Report};
pub use server::{BadRequest, Kept, Library, busy, serve};
pub use target::{Goal, Holder, Strategy, Target, UnknownStrategy};
