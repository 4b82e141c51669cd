//! Transactions read in place: where each part lies, with nothing copied or allocated.

use bitcoin::hashes::Hash as _;
use bitcoin::{OutPoint, Txid};

use crate::hash::{Hash, sha256d};

/// The start of the output script that carries a witness commitment (BIP141).
const COMMITMENT_PREFIX: [u8; 6] = [0x6a, 0x24, 0xaa, 0x21, 0xa9, 0xed];

/// The txid of one whole transaction, or `None` if the bytes are anything else.
pub fn txid(raw_transaction: &[u8]) -> Option<Txid> {
    let transaction = RawTransaction::read(raw_transaction)?;
    (transaction.bytes().len() == raw_transaction.len())
        .then(|| Txid::from_byte_array(transaction.txid()))
}

/// The length of the transaction that these bytes start with.
pub fn transaction_len(bytes: &[u8]) -> Option<usize> {
    RawTransaction::read(bytes).map(|transaction| transaction.bytes().len())
}

/// A cursor whose every read is checked.
#[derive(Clone, Copy)]
pub(crate) struct Reader<'a> {
    bytes: &'a [u8],
    at: usize,
}

impl<'a> Reader<'a> {
    pub(crate) fn new(bytes: &'a [u8], at: usize) -> Self {
        Self { bytes, at }
    }

    pub(crate) fn position(&self) -> usize {
        self.at
    }

    fn take(&mut self, len: usize) -> Option<&'a [u8]> {
        let taken = self.bytes.get(self.at..)?.get(..len)?;
        self.at += len;
        Some(taken)
    }

    fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.take(N)?.try_into().ok()
    }

    /// A CompactSize in its shortest form. Nothing in a block needs the nine-byte one.
    pub(crate) fn count(&mut self) -> Option<usize> {
        let (value, least) = match self.array::<1>()?[0] {
            0xff => return None,
            0xfe => (u32::from_le_bytes(self.array()?), 0x1_0000),
            0xfd => (u16::from_le_bytes(self.array()?).into(), 0xfd),
            small => return Some(small.into()),
        };
        (value >= least).then_some(value as usize)
    }

    fn counted_bytes(&mut self) -> Option<&'a [u8]> {
        let len = self.count()?;
        self.take(len)
    }

    fn input(&mut self) -> Option<OutPoint> {
        let txid = Txid::from_byte_array(self.array()?);
        let vout = u32::from_le_bytes(self.array()?);
        self.counted_bytes()?;
        self.take(4)?;
        Some(OutPoint { txid, vout })
    }

    pub(crate) fn output(&mut self) -> Option<RawOutput<'a>> {
        let value = u64::from_le_bytes(self.array()?);
        Some(RawOutput { value, script: self.counted_bytes()? })
    }
}

pub(crate) fn write_count(out: &mut Vec<u8>, count: usize) {
    out.extend(bitcoin::consensus::serialize(&bitcoin::VarInt::from(count)));
}

pub(crate) struct RawOutput<'a> {
    pub(crate) value: u64,
    pub(crate) script: &'a [u8],
}

/// A transaction whose framing is sound. Each transaction has exactly one encoding that passes.
#[derive(Clone, Copy)]
pub(crate) struct RawTransaction<'a> {
    bytes: &'a [u8],
    inputs_at: usize,
    outputs_at: usize,
    witnesses_at: usize,
}

impl<'a> RawTransaction<'a> {
    /// Reads the transaction that `bytes` start with.
    pub(crate) fn read(bytes: &'a [u8]) -> Option<Self> {
        let marked = bytes.get(4..6)? == [0, 1];
        let inputs_at = if marked { 6 } else { 4 };
        let mut reader = Reader::new(bytes, inputs_at);
        let inputs = reader.count().filter(|&inputs| inputs > 0)?;
        for _ in 0..inputs {
            reader.input()?;
        }
        let outputs_at = reader.at;
        for _ in 0..reader.count()? {
            reader.output()?;
        }
        let witnesses_at = reader.at;
        if marked {
            let mut any = false;
            for _ in 0..inputs {
                for _ in 0..reader.count()? {
                    reader.counted_bytes()?;
                    any = true;
                }
            }
            // BIP144: a transaction with no witness must not carry the marker.
            if !any {
                return None;
            }
        }
        reader.take(4)?;
        Some(Self { bytes: &bytes[..reader.at], inputs_at, outputs_at, witnesses_at })
    }

    pub(crate) fn bytes(&self) -> &'a [u8] {
        self.bytes
    }

    pub(crate) fn has_witness(&self) -> bool {
        self.inputs_at == 6
    }

    pub(crate) fn txid(&self) -> Hash {
        let lock_time = &self.bytes[self.bytes.len() - 4..];
        sha256d(&[&self.bytes[..4], &self.bytes[self.inputs_at..self.witnesses_at], lock_time])
    }

    pub(crate) fn wtxid(&self) -> Hash {
        sha256d(&[self.bytes])
    }

    pub(crate) fn inputs(&self) -> impl Iterator<Item = OutPoint> + use<'a> {
        let mut reader = Reader::new(self.bytes, self.inputs_at);
        (0..reader.count().unwrap_or(0)).map_while(move |_| reader.input())
    }

    /// Each output, after its offset in the transaction.
    pub(crate) fn outputs(&self) -> impl Iterator<Item = (usize, RawOutput<'a>)> + use<'a> {
        let mut reader = Reader::new(self.bytes, self.outputs_at);
        (0..reader.count().unwrap_or(0)).map_while(move |_| Some((reader.at, reader.output()?)))
    }

    pub(crate) fn is_coinbase(&self) -> bool {
        let mut inputs = self.inputs();
        inputs.next().is_some_and(|input| input.is_null()) && inputs.next().is_none()
    }

    /// A coinbase's witness commitment. Of several, the last one counts.
    pub(crate) fn commitment(&self) -> Option<Hash> {
        self.outputs()
            .filter_map(|(_, output)| output.script.strip_prefix(&COMMITMENT_PREFIX)?.first_chunk())
            .last()
            .copied()
    }

    /// A coinbase's witness, if it is the single 32-byte item that a commitment needs.
    pub(crate) fn reserved_value(&self) -> Option<&'a [u8]> {
        let witness = &self.bytes[self.witnesses_at..self.bytes.len() - 4];
        witness.strip_prefix(&[1, 32])
    }
}
