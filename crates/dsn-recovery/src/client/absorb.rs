//! Checking a peer's answer against the block's header or manifest, and adding it to its job.
//!
//! These limits hold for an answer.
//!
//! | What | Limit | Past it |
//! |---|---|---|
//! | Work for an answer | 128 MiB summed, 4 MB of payload | The answer ends there |
//! | A compressed answer | The length that it states, and 5 MiB for the whole response once expanded | A lie. No more than the stated length is ever expanded |
//! | Degree | The block's transaction count | A lie |
//! | Sum of degrees in an answer | 32 for each codeword allowed, plus the indices asked about | A lie |
//! | Codewords in an answer, and their bytes | As the query says | A lie |
//! | Payload of a wave | 1,280 bytes for each transaction asked about, or before the manifest 640 for each one expected | A lie |
//! | Answers that wait for one block's manifest or proof | 8 MB | They are dropped |
//! | Blocks worked on at once | An expected 16 MiB, or 4 s of the measured link if that is less | Later blocks wait |
//! | Codewords waiting in one decoder | 128 MiB, or half that for codewords above 16 KiB | They are dropped |
//! | `one-shot` answers from a peer | 24 for each block | The peer is not asked again |

use bytes::Bytes;
use dsn_chain::Manifest;
use dsn_wire::{RecoveryAnswer, recovery_query::Want};

use super::{
    ask::{Ask, Verdict},
    early,
    job::Job,
    parity,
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

/// Takes in the answer to `ask`. Peeling may expose an earlier codeword of another peer, which
/// then goes to `exposed`.
pub(super) fn absorb(
    job: &mut Job,
    ask: &Ask,
    answer: &RecoveryAnswer,
    exposed: &mut Vec<(usize, Lie)>,
) -> Result<Verdict, Lie> {
    job.planned = None;
    if let Some(span) = ask.span {
        return parity::take_pieces(job, ask, span, answer, exposed);
    }
    if ask.want == Want::Manifest && job.body.is_some() {
        return Ok(Verdict::Useful);
    }
    if let Some(sectors) = ask.sectors.filter(|_| ask.want != Want::Manifest) {
        let Some(body) = &job.body else {
            early::park(job, ask, answer);
            return Ok(Verdict::Useful);
        };
        let indices = job.indices_in(1..body.decoder.symbols(), sectors);
        if indices.is_empty() && answer.absent {
            return Ok(Verdict::Useful);
        }
        let max_codewords = indices.len() as u32;
        let exact = Ask { indices, sectors: None, max_codewords, ..ask.clone() };
        return absorb(job, &exact, answer, exposed);
    }
    if answer.absent {
        return Ok(absorb_absence(job, ask));
    }
    job.tally.round_trips = job.tally.round_trips.max(ask.round_trip);
    match ask.want {
        Want::Manifest if !answer.proof.is_empty() => early::take_proof(job, ask, &answer.proof),
        Want::Manifest => absorb_manifest(job, &answer.data, exposed),
        Want::Block => absorb_block(job, &answer.data),
        Want::Inventory => absorb_inventory(job, ask, &answer.data),
        Want::Lookup => absorb_lookup(job, ask, answer),
        _ => {
            absorb_codewords(job, ask, answer, exposed)?;
            Ok(note_codewords(job, ask))
        }
    }
}

/// An advert can be out of date, so this proves nothing.
fn absorb_absence(job: &mut Job, ask: &Ask) -> Verdict {
    let asked = job.sectors(&ask.indices);
    let note = job.notes.entry(ask.peer).or_default();
    match ask.want {
        Want::Manifest | Want::Block => note.declined = true,
        Want::Inventory | Want::Sum => {
            // A drawn share may well have none of the transactions asked about.
            note.inventory = Some(Vec::new());
            return Verdict::Useful;
        }
        _ => note.spent |= asked,
    }
    job.take_back(ask);
    Verdict::Short
}

fn absorb_manifest(
    job: &mut Job,
    data: &[u8],
    exposed: &mut Vec<(usize, Lie)>,
) -> Result<Verdict, Lie> {
    // A copy, because a slice would keep the whole response in memory.
    let (data, height) = (Bytes::copy_from_slice(data), job.target.id.height);
    let manifest = Manifest::check(data, &job.target.header, height, job.network);
    let manifest = manifest.map_err(|error| Lie::Manifest(error.to_string()))?;
    exposed.extend(early::forger_of_proof(job, &manifest).map(|peer| (peer, Lie::Proof)));
    job.set_manifest(manifest);
    Ok(Verdict::Useful)
}

fn absorb_block(job: &mut Job, data: &[u8]) -> Result<Verdict, Lie> {
    job.found = Some(Output::Block(job.checked_block(Bytes::copy_from_slice(data))?));
    Ok(Verdict::Proven)
}

fn absorb_inventory(job: &mut Job, ask: &Ask, data: &[u8]) -> Result<Verdict, Lie> {
    let runs = pack::unpack_indices(data)?;
    let beyond = runs.last().map(|run| run.end - 1) > ask.indices.last().copied();
    if beyond || data.len() > 3 * ask.indices.len() {
        return Err(Lie::Excess("indices"));
    }
    job.notes.entry(ask.peer).or_default().inventory = Some(data.to_vec());
    Ok(Verdict::Useful)
}

fn absorb_lookup(job: &mut Job, ask: &Ask, answer: &RecoveryAnswer) -> Result<Verdict, Lie> {
    let mut reader = CodewordReader::new(answer);
    let (Some(codeword), Some(body)) = (reader.next()?, &job.body) else {
        let searched = job.sectors(&ask.indices);
        let note = job.notes.entry(ask.peer).or_default();
        (note.spent, note.covered) = (note.spent | searched, note.covered | searched);
        return Ok(Verdict::Useful);
    };
    let (&[index], bytes) = (codeword.members, codeword.payload) else {
        return Err(Lie::Excess("members"));
    };
    let listed = body.manifest.check_transaction(index, bytes).ok() == Some(bytes.len());
    if !listed || dsn_chain::txid(bytes).map(Goal::Transaction) != Some(job.target.goal) {
        return Err(Lie::Transaction(index));
    }
    job.tally.add_codeword(ask.peer, 1, body.decoder.known());
    job.found = Some(Output::Transaction { index, bytes: Bytes::copy_from_slice(bytes) });
    Ok(Verdict::Proven)
}

fn absorb_codewords(
    job: &mut Job,
    ask: &Ask,
    answer: &RecoveryAnswer,
    exposed: &mut Vec<(usize, Lie)>,
) -> Result<(), Lie> {
    let Some(body) = &mut job.body else { return Ok(()) };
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
        job.tally.add_codeword(ask.peer, degree, body.decoder.known());
    }
    Ok(())
}

/// Every answer uses up something of its peer, so that no peer can be asked for ever.
fn note_codewords(job: &mut Job, ask: &Ask) -> Verdict {
    let unknown = |index: &u32| job.body.as_ref().is_some_and(|b| !b.decoder.is_known(*index));
    match ask.want {
        Want::Plain => {
            let withheld: Vec<_> = ask.indices.iter().copied().filter(unknown).collect();
            if withheld.is_empty() {
                return Verdict::Proven;
            }
            let withheld = job.sectors(&withheld);
            let note = job.notes.entry(ask.peer).or_default();
            note.spent |= withheld;
            return Verdict::Short;
        }
        Want::Sum => job.notes.entry(ask.peer).or_default().inventory = Some(Vec::new()),
        Want::Spray => {
            let asked = job.sectors(&ask.indices);
            let note = job.notes.entry(ask.peer).or_default();
            (note.sprays, note.covered) = (note.sprays + 1, note.covered | asked);
        }
        _ => {}
    }
    Verdict::Useful
}
