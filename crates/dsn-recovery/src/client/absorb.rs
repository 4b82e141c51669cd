//! Checking a peer's answer against the block's header or manifest, and adding it to its job.

use bytes::Bytes;
use dsn_chain::{Block, Manifest};
use dsn_wire::{RecoveryAnswer, recovery_query::Want};

use super::{
    ask::{Ask, Verdict},
    job::Job,
};
use crate::{
    Goal, Lie, Output,
    limits::max_edges,
    pack::{self, CodewordReader, Malformed},
};

/// The most that one decoder holds of codewords that wait to be peeled. Only `one-shot` can come
/// near it. Past half of it large codewords are dropped, so that a few cannot crowd out the rest.
const MAX_DECODER_BYTES: usize = 128 << 20;
const LARGE_CODEWORD: usize = 16 << 10;

impl From<Malformed> for Lie {
    fn from(Malformed(why): Malformed) -> Self {
        Self::Malformed(why.to_owned())
    }
}

impl Job {
    /// Takes in the answer to `ask`. Peeling may expose an earlier codeword of another peer, which
    /// then goes to `exposed`.
    pub(super) fn absorb(
        &mut self,
        ask: &Ask,
        answer: &RecoveryAnswer,
        exposed: &mut Vec<(usize, Lie)>,
    ) -> Result<Verdict, Lie> {
        self.planned = None;
        if let Some(span) = ask.span {
            return self.absorb_pieces(ask, span, answer, exposed);
        }
        if ask.want == Want::Manifest && self.body.is_some() {
            return Ok(Verdict::Useful);
        }
        if let Some(sectors) = ask.sectors.filter(|_| ask.want != Want::Manifest) {
            return self.absorb_early(ask, sectors, answer, exposed);
        }
        if answer.absent {
            return Ok(self.absorb_absence(ask));
        }
        self.tally.round_trips = self.tally.round_trips.max(ask.round_trip);
        match ask.want {
            Want::Manifest if !answer.proof.is_empty() => self.absorb_proof(ask, &answer.proof),
            Want::Manifest => self.absorb_manifest(&answer.data, exposed),
            Want::Block => self.absorb_block(&answer.data),
            Want::Inventory => self.absorb_inventory(ask, &answer.data),
            Want::Lookup => self.absorb_lookup(ask, answer),
            _ => {
                self.absorb_codewords(ask, answer, exposed)?;
                Ok(self.note_codewords(ask))
            }
        }
    }

    /// An advert can be out of date, so this proves nothing.
    fn absorb_absence(&mut self, ask: &Ask) -> Verdict {
        let asked = self.sectors(&ask.indices);
        let note = self.notes.entry(ask.peer).or_default();
        match ask.want {
            Want::Manifest | Want::Block => note.declined = true,
            Want::Inventory | Want::Sum => {
                // A drawn share may well have none of the transactions asked about.
                note.inventory = Some(Vec::new());
                return Verdict::Useful;
            }
            _ => note.spent |= asked,
        }
        self.take_back(ask);
        Verdict::Short
    }

    fn absorb_manifest(
        &mut self,
        data: &[u8],
        exposed: &mut Vec<(usize, Lie)>,
    ) -> Result<Verdict, Lie> {
        // A copy, because a slice would keep the whole response in memory.
        let (data, height) = (Bytes::copy_from_slice(data), self.target.id.height);
        let manifest = Manifest::check(data, &self.target.header, height, self.network);
        let manifest = manifest.map_err(|error| Lie::Manifest(error.to_string()))?;
        exposed.extend(self.forger_of_proof(&manifest).map(|peer| (peer, Lie::Proof)));
        self.set_manifest(manifest);
        Ok(Verdict::Useful)
    }

    fn absorb_block(&mut self, data: &[u8]) -> Result<Verdict, Lie> {
        self.found = Some(Output::Block(self.checked_block(Bytes::copy_from_slice(data))?));
        Ok(Verdict::Proven)
    }

    pub(super) fn checked_block(&self, bytes: Bytes) -> Result<Block, Lie> {
        let block = Block::check(bytes, self.target.id.height, self.network)
            .map_err(|error| Lie::Block(error.to_string()))?;
        if block.id() != self.target.id {
            return Err(Lie::Block("it has another header".to_owned()));
        }
        Ok(block)
    }

    fn absorb_inventory(&mut self, ask: &Ask, data: &[u8]) -> Result<Verdict, Lie> {
        let runs = pack::unpack_indices(data)?;
        let beyond = runs.last().map(|run| run.end - 1) > ask.indices.last().copied();
        if beyond || data.len() > 3 * ask.indices.len() {
            return Err(Lie::Excess("indices"));
        }
        self.notes.entry(ask.peer).or_default().inventory = Some(data.to_vec());
        Ok(Verdict::Useful)
    }

    fn absorb_lookup(&mut self, ask: &Ask, answer: &RecoveryAnswer) -> Result<Verdict, Lie> {
        let mut reader = CodewordReader::new(answer);
        let (Some(codeword), Some(body)) = (reader.next()?, &self.body) else {
            let searched = self.sectors(&ask.indices);
            let note = self.notes.entry(ask.peer).or_default();
            (note.spent, note.covered) = (note.spent | searched, note.covered | searched);
            return Ok(Verdict::Useful);
        };
        let (&[index], bytes) = (codeword.members, codeword.payload) else {
            return Err(Lie::Excess("members"));
        };
        let listed = body.manifest.check_transaction(index, bytes).ok() == Some(bytes.len());
        if !listed || dsn_chain::txid(bytes).map(Goal::Transaction) != Some(self.target.goal) {
            return Err(Lie::Transaction(index));
        }
        self.tally.add_codeword(ask.peer, 1, body.decoder.known());
        self.found = Some(Output::Transaction { index, bytes: Bytes::copy_from_slice(bytes) });
        Ok(Verdict::Proven)
    }

    fn absorb_codewords(
        &mut self,
        ask: &Ask,
        answer: &RecoveryAnswer,
        exposed: &mut Vec<(usize, Lie)>,
    ) -> Result<(), Lie> {
        let Some(body) = &mut self.body else { return Ok(()) };
        if ask.max_bytes != 0 && answer.payloads.len() > ask.max_bytes as usize {
            return Err(Lie::Excess("bytes"));
        }
        let mut codewords_left = ask.max_codewords;
        let mut edges_left = max_edges(ask.max_codewords as usize, ask.indices.len());
        if body.decoder.memory() < LARGE_CODEWORD {
            // Room for the other peers' answers too, so that the bytes are moved only once.
            let share = body.needed.len() / ask.indices.len().max(1);
            body.decoder.reserve((answer.payloads.len() * share * 3 / 2).min(4 << 20));
        }
        let mut reader = CodewordReader::new(answer);
        while let Some(codeword) = reader.next()? {
            let degree = codeword.members.len();
            codewords_left = codewords_left.checked_sub(1).ok_or(Lie::Excess("codewords"))?;
            edges_left = edges_left.checked_sub(degree).ok_or(Lie::Excess("members"))?;
            let asked = |index| ask.indices.binary_search(index).is_ok();
            if ask.want == Want::Plain && !matches!(codeword.members, [index] if asked(index)) {
                return Err(Lie::Excess("members"));
            }
            let large = codeword.payload.len() > LARGE_CODEWORD;
            if degree <= 1 || body.decoder.memory() < MAX_DECODER_BYTES >> u32::from(large) {
                let added = body.decoder.add(ask.peer as u32, codeword.members, codeword.payload);
                added.map_err(|error| Lie::Malformed(error.to_string()))?;
                body.peel(|bad| exposed.push((bad.origin as usize, Lie::Transaction(bad.index))));
            }
            self.tally.add_codeword(ask.peer, degree, body.decoder.known());
        }
        Ok(())
    }

    /// Every answer uses up something of its peer, so that no peer can be asked for ever.
    fn note_codewords(&mut self, ask: &Ask) -> Verdict {
        let unknown = |index: &u32| self.body.as_ref().is_some_and(|b| !b.decoder.is_known(*index));
        match ask.want {
            Want::Plain => {
                let withheld: Vec<_> = ask.indices.iter().copied().filter(unknown).collect();
                if withheld.is_empty() {
                    return Verdict::Proven;
                }
                let withheld = self.sectors(&withheld);
                let note = self.notes.entry(ask.peer).or_default();
                note.spent |= withheld;
                return Verdict::Short;
            }
            Want::Sum => self.notes.entry(ask.peer).or_default().inventory = Some(Vec::new()),
            Want::Spray => {
                let asked = self.sectors(&ask.indices);
                let note = self.notes.entry(ask.peer).or_default();
                (note.sprays, note.covered) = (note.sprays + 1, note.covered | asked);
            }
            _ => {}
        }
        Verdict::Useful
    }
}
