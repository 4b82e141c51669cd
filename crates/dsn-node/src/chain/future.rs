//! Noticing that the chain has stopped because this machine's clock is behind.

use std::time::Duration;

use bitcoin::block::Header;
use dsn_chain::BlockId;
use parking_lot::Mutex;

use crate::runtime::unix_time;

/// How far ahead of the clock Bitcoin lets a header be dated.
const ALLOWED_LEAD: Duration = Duration::from_secs(2 * 3600);

/// The last header that was refused for its date, and whether that date is believed.
#[derive(Default)]
pub(crate) struct FutureHeader(Mutex<Option<(Header, bool)>>);

impl FutureHeader {
    /// Where mining is cheap anyone can make such a header, so a peer's is not `believed` at once.
    pub(super) fn note(&self, header: Header, believed: bool) {
        let mut last = self.0.lock();
        let believed = believed || *last == Some((header, true));
        *last = Some((header, believed));
    }

    /// Believes the last one, since something else shows the clock to be behind.
    pub(crate) fn believe(&self) {
        self.0.lock().iter_mut().for_each(|(_, believed)| *believed = true);
    }

    /// How far ahead of the clock the block after `tip` is dated, if that still keeps it out.
    pub(crate) fn lead(&self, tip: Option<BlockId>) -> Option<Duration> {
        let (header, believed) = (*self.0.lock())?;
        let lead = Duration::from_secs(header.time.into()).checked_sub(unix_time())?;
        let is_next = tip.is_none_or(|tip| tip.hash == header.prev_blockhash);
        (believed && is_next && lead > ALLOWED_LEAD).then_some(lead)
    }
}
