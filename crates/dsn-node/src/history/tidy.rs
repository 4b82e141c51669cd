//! Cutting blocks down as they leave the window, and deleting what the plan no longer keeps.

use dsn_chain::BlockId;
use dsn_store::StoreError;

use super::{History, stock::Layout};

/// Cutting down needs room for the shares before the blocks go, so large blocks go in small lots.
const TIDY_BYTES: usize = 64 << 20;

impl History {
    /// Drops the surplus of some of `blocks`.
    pub(super) fn tidy(&self, blocks: &[BlockId], layout: &Layout) -> Result<(), StoreError> {
        let (mut cut, mut bytes) = (Vec::new(), 0);
        for &id in blocks {
            if id.height >= layout.whole_from {
                if self.store.held(id).whole {
                    self.store.remove_share(id)?;
                }
            } else if let Some(block) = self.stored_block(id) {
                self.keep_share_of(&block)?;
                cut.push(id);
                bytes += block.bytes().len();
            } else {
                self.trim(id)?;
            }
            if bytes >= TIDY_BYTES {
                break;
            }
        }
        // A crash between these steps leaves both the block and its share, never neither.
        self.store.flush()?;
        // Another thread's flush may have failed, and taken the share with it.
        cut.retain(|id| self.plan().share_in(&self.store.held(*id)).is_some());
        cut.into_iter().try_for_each(|id| self.store.remove_block(id))
    }
}

#[cfg(all(test, unix))]
mod tests {
    use std::{fs, os::unix::fs::symlink};

    use bitcoin::consensus::serialize;
    use dsn_chain::Network;
    use dsn_testchain::Generator;

    use crate::{
        Config,
        history::{
            History,
            stock::{Layout, Stocktaker},
        },
    };

    fn open(dir: &std::path::Path) -> History {
        let mut config = Config::new(dir, Network::Regtest);
        (config.retention.seat, config.retention.window) = (Some(0), "1".parse().ok());
        History::open(&config).unwrap()
    }

    fn tidy(history: &History, stocktaker: &mut Stocktaker) {
        while let Some(layout) = stocktaker.take(history)
            && stocktaker.tidy(history, &layout).unwrap()
        {}
    }

    #[test]
    fn a_block_stays_until_its_share_is_durable() {
        let (dir, mut generator) = (tempfile::tempdir().unwrap(), Generator::new(1));
        let (history, mut stocktaker) = (open(dir.path()), Stocktaker::default());
        let mut add = || history.add_block(serialize(&generator.mine(0)).into()).unwrap();
        let id = add();
        add();
        let layout = stocktaker.take(&history).unwrap();
        // Writes to a device succeed, and a sync of it fails.
        let file = dir.path().join("shares/00000.dat");
        symlink("/dev/null", &file).unwrap();
        assert!(stocktaker.tidy(&history, &layout).is_err());
        assert!(history.store.held(id).whole);
        fs::remove_file(&file).unwrap();
    }

    #[test]
    fn a_block_stays_if_no_share_of_it_is_stored() {
        let (dir, mut generator) = (tempfile::tempdir().unwrap(), Generator::new(1));
        // Without a seat the plan keeps nothing, which leaves the store as a failed flush would.
        let history = History::open(&Config::new(dir.path(), Network::Regtest)).unwrap();
        let id = history.add_block(serialize(&generator.mine(0)).into()).unwrap();
        let layout = Layout { whole_from: id.height + 1, ..history.layout().unwrap() };
        history.tidy(&[id], &layout).unwrap();
        assert!(history.store.held(id).whole);
    }

    #[test]
    fn a_share_in_the_window_stays_unless_its_block_is_whole() {
        let (dir, mut generator) = (tempfile::tempdir().unwrap(), Generator::new(1));
        let history = open(dir.path());
        let [id, _] =
            [(); 2].map(|()| history.add_block(serialize(&generator.mine(0)).into()).unwrap());
        tidy(&history, &mut Stocktaker::default());
        // As if the block had been found damaged since the stock was taken.
        history.tidy(&[id], &Layout { whole_from: 0, ..history.layout().unwrap() }).unwrap();
        assert!(history.store.held(id).share.is_some());
    }

    #[test]
    fn a_stale_block_stays_until_the_one_in_its_place_has_come() {
        let (dir, mut generator) = (tempfile::tempdir().unwrap(), Generator::new(1));
        let (history, mut stocktaker) = (open(dir.path()), Stocktaker::default());
        history.keep(&history.outside_block(history.base).unwrap()).unwrap();
        let mut rival = generator.clone();
        rival.reseed(2);
        let stale = history.add_block(serialize(&generator.mine(0)).into()).unwrap();
        let best = [(); 3].map(|()| rival.mine(0));
        history.add_own_headers(&best.each_ref().map(|block| block.header)).unwrap();
        tidy(&history, &mut stocktaker);
        assert!(history.store.held(stale).whole);

        history.add_block(serialize(&best[0]).into()).unwrap();
        tidy(&history, &mut stocktaker);
        assert!(!history.store.held(stale).whole);
    }
}
