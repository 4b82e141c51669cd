//! The pool as a stream of bytes.

use std::io::{self, Read, Write};

use bitcoin::BlockHash;
use bitcoin::hashes::Hash as _;

use super::{Pool, UNDO_BLOCKS, Undo};
use crate::ledger::table::{Entry, Place};

const SNAPSHOT_VERSION: u32 = 1;

impl Pool {
    /// Little-endian: version, salt, start, blocks, tip, entries, and then the undo records.
    pub(in crate::ledger) fn write(&self, out: &mut dyn Write) -> io::Result<()> {
        out.write_all(&SNAPSHOT_VERSION.to_le_bytes())?;
        out.write_all(&self.salt)?;
        out.write_all(&self.start().to_le_bytes())?;
        out.write_all(&(self.unspent.len() as u32).to_le_bytes())?;
        out.write_all(self.tip.unwrap_or_else(BlockHash::all_zeros).as_ref())?;
        write_entries(out, self.len, self.table.iter())?;
        out.write_all(&[self.undo.len() as u8])?;
        for undo in &self.undo {
            out.write_all(undo.parent.as_ref())?;
            write_entries(out, undo.spent.len() as u64, undo.spent.iter())?;
        }
        Ok(())
    }

    /// Refuses a pool that reaches past `max_height`, which bounds what is allocated up front.
    pub(in crate::ledger) fn read(input: &mut dyn Read, max_height: u32) -> io::Result<Self> {
        let bad = |why| io::Error::new(io::ErrorKind::InvalidData, why);
        if u32::from_le_bytes(array(input)?) != SNAPSHOT_VERSION {
            return Err(bad("the snapshot has an unknown version"));
        }
        let mut pool = Self::new(array(input)?, u32::from_le_bytes(array(input)?));
        let blocks = u32::from_le_bytes(array(input)?);
        if pool.start().checked_add(blocks).is_none_or(|next| next.saturating_sub(1) > max_height) {
            return Err(bad("the snapshot is ahead of the headers"));
        }
        pool.unspent.resize(blocks as usize, 0);
        let tip = BlockHash::from_byte_array(array(input)?);
        pool.tip = (tip != BlockHash::all_zeros()).then_some(tip);
        for _ in 0..u64::from_le_bytes(array(input)?) {
            let (key, place) = read_entry(input)?;
            if !(pool.start()..pool.next()).contains(&place.height) {
                return Err(bad("the snapshot has an output from outside its blocks"));
            }
            pool.insert(key, place);
        }
        let [records] = array(input)?;
        if usize::from(records) > UNDO_BLOCKS {
            return Err(bad("the snapshot has too many undo records"));
        }
        for _ in 0..records {
            let parent = BlockHash::from_byte_array(array(input)?);
            let count = u64::from_le_bytes(array(input)?);
            let spent = (0..count).map(|_| read_entry(input)).collect::<io::Result<_>>()?;
            pool.undo.push_back(Undo { parent, spent });
        }
        Ok(pool)
    }
}

fn array<const N: usize>(input: &mut dyn Read) -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    input.read_exact(&mut bytes).map(|()| bytes)
}

fn read_entry(input: &mut dyn Read) -> io::Result<Entry> {
    let bytes: [u8; 20] = array(input)?;
    let word = |at: usize| u32::from_le_bytes(std::array::from_fn(|byte| bytes[at + byte]));
    Ok((std::array::from_fn(|at| bytes[at]), Place { height: word(12), packed: word(16) }))
}

fn write_entries<'a>(
    out: &mut dyn Write,
    count: u64,
    mut entries: impl Iterator<Item = &'a Entry>,
) -> io::Result<()> {
    out.write_all(&count.to_le_bytes())?;
    entries.try_for_each(|(key, place)| {
        let mut bytes = [0; 20];
        bytes[..12].copy_from_slice(key);
        bytes[12..16].copy_from_slice(&place.height.to_le_bytes());
        bytes[16..].copy_from_slice(&place.packed.to_le_bytes());
        out.write_all(&bytes)
    })
}
