//! What goes wrong with the drive, and its healing.

use super::*;

impl History {
    pub(super) fn break_something(&mut self) {
        self.is_faulty = true;
        let (rng, drive) = (&mut self.rng, &self.drive);
        let (after, times) = (rng.random_range(0..8), *[1, 1, 2, 3, 1000].choose(rng).unwrap());
        let mut files = drive.files();
        // The rest say whose directory this is, and a node does not start without them.
        files.retain(|it| it.components().count() > 1 || it.ends_with("headers.log"));
        let records = files.iter().filter(|it| it.extension().is_some_and(|it| it == "dat"));
        files.extend(Vec::from_iter(records.cloned()));
        let (mut file, mut kind) = (files.choose(rng).unwrap().clone(), rng.random_range(0..16));
        // What waits for other holders is most easily dropped while it cannot be read.
        let is_leaving = !self.node.disk.snapshot().plan.sectors.leaving.is_empty();
        if is_leaving && files.contains(&REPAIRS.into()) && rng.random() {
            (file, kind) = (REPAIRS.into(), 7);
            // Without its index, a node that starts cannot even tell what the file has.
            if rng.random_ratio(1, 3) {
                drive.make_unreadable(&file);
                drive.make_unreadable(&file.with_extension("idx"));
                return self.start(Retention::default());
            }
        }
        // A share that waits beside its block is most easily trusted while it rots.
        let is_both = |it: &Block| {
            matches!(self.node.store.held(it.id()), Held { whole: true, share: Some(_), .. })
        };
        if self.best.iter().any(is_both) && files.contains(&SHARES.into()) && rng.random() {
            return self.rot(SHARES.as_ref(), 40);
        }
        match kind {
            0 => drive.fail(FileOp::Read, after * 3, times),
            1 | 2 => drive.fail(FileOp::Write, after, times),
            3..7 => drive.fail(FileOp::Sync, after, times),
            7..9 => {
                drive.make_unreadable(&file);
                self.serve();
            }
            9..13 => return self.rot(&file, 8),
            13 => {
                let free = *[0, 300, 5000, 140_000].choose(rng).unwrap();
                drive.set_capacity(Some(drive.used_bytes() + free));
                self.oracle.is_cramped = true;
            }
            14 => drive.set_away(true),
            _ => drive.unplug(),
        }
        self.trace("fault", (kind, after, times, file));
        self.tally.note_if(kind == 0, Event::ReadFault);
        self.tally.note_if((1..3).contains(&kind), Event::WriteFault);
        self.tally.note_if((3..7).contains(&kind), Event::SyncFault);
        self.tally.note_if((7..9).contains(&kind), Event::UnreadableFile);
        self.tally.note_if(kind == 15, Event::Unplugged);
    }

    fn rot(&mut self, file: &std::path::Path, most_bits: u32) {
        // Without an index the oracle's copy finds dead records too, and could not tell that the
        // live one has rotted.
        let is_index = file.extension().is_some_and(|it| it == "idx");
        if self.has_rotten_index && file.extension().is_some_and(|it| it == "dat") {
            return;
        }
        self.has_rotten_index |= is_index;
        // The oracle sees only durable records, so it could not tell which other one has rotted.
        if self.node.disk.owner().flush().is_ok() {
            self.check();
            for _ in 0..self.rng.random_range(1..most_bits) {
                self.drive.rot(file, self.rng.random());
            }
            self.trace("rot", file);
            self.oracle.note_rot(&mut self.tally);
        }
    }

    pub(super) fn heal(&mut self) {
        self.trace("healed", ());
        self.is_faulty = false;
        self.drive.heal();
        self.drive.set_capacity(None);
        self.drive.set_away(false);
    }

    /// Reads everything, as peers that sync from the node do.
    fn serve(&self) {
        let contents = &self.node.disk.contents;
        for id in self.best.iter().map(Block::id) {
            drop((contents.block(id), contents.share(id), contents.pieces(id)));
        }
    }
}
