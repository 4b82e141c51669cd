//! Compressing the records that an earlier format left raw. The scrub comes across them.
//!
//! The new record replaces the old one as any put does, so after a crash one of the two is there. It
//! is expanded and compared first, since the old one may be the swarm's last copy.

use crate::holdings::Home;
use crate::record::{Place, Record, Salt, framed};
use crate::{Result, Store, block, share};

/// Replaces `old`, which was read at `place`, if that makes it shorter. Returns the bytes written.
pub(crate) fn compress(store: &Store, home: Home, place: Place, old: &Record) -> Result<u64> {
    let Some(new) = compressed(store.meta.salt, home, old).filter(|new| new.len < old.len) else {
        return Ok(0);
    };
    let (holdings, records) = (&store.holdings, store.holdings.records(home));
    let draft = if home == Home::Large { Some(holdings.large.prepare(&new)?) } else { None };
    holdings.write(|writer| {
        // It may have been replaced or removed since it was read.
        let standing = records.get(place.key).filter(|(now, _)| *now == place);
        let Some((_, sectors)) = standing.filter(|_| !records.is_unreadable(place.key)) else {
            return Ok(0);
        };
        match (holdings.shelf(home), draft) {
            (Some(shelf), _) => shelf.put(writer, &new, sectors)?,
            (None, Some(draft)) => holdings.large.put(writer, &new, draft)?,
            (None, None) => return Ok(0),
        }
        Ok(framed(new.len))
    })
}

fn compressed(salt: Salt, home: Home, old: &Record) -> Option<Record> {
    match home {
        _ if old.is_compressed => None,
        Home::Pieces => None,
        Home::Small | Home::Large => {
            let new = block::encode(salt, old.id, &old.body()).ok()?;
            (block::decode(&new)? == old.body()).then_some(new)
        }
        Home::Shares | Home::Extras => {
            let was = share::decode(old)?;
            let new = share::encode(salt, old.id, was.sectors, &was.share).ok()?;
            (share::decode(&new)?.share == was.share).then_some(new)
        }
    }
}
