//! What a block's transactions spend and create, read in place.

use bitcoin::hashes::Hash as _;
use bitcoin::{OutPoint, Script, Txid};

use crate::Block;
use crate::raw::RawTransaction;

/// One transaction of a block.
#[derive(Clone, Copy)]
pub struct Transfer<'a>(RawTransaction<'a>);

impl<'a> Transfer<'a> {
    /// Hashes it.
    pub fn txid(&self) -> Txid {
        Txid::from_byte_array(self.0.txid())
    }

    /// The outputs that it spends. A coinbase spends none.
    pub fn spends(&self) -> impl Iterator<Item = OutPoint> + use<'a> {
        self.0.inputs().skip(self.0.is_coinbase().into())
    }

    /// The script of each output, and all of the output's bytes.
    pub fn outputs(&self) -> impl Iterator<Item = (&'a Script, &'a [u8])> + use<'a> {
        let bytes = self.0.bytes();
        self.0.outputs().map(move |(at, output)| {
            let script = output.script;
            let len = size_of::<u64>() + bitcoin::VarInt::from(script.len()).size() + script.len();
            (Script::from_bytes(script), &bytes[at..at + len])
        })
    }
}

impl Block {
    /// Its transactions, in order.
    #[doc(hidden)]
    pub fn transfers(&self) -> impl Iterator<Item = Transfer<'_>> {
        self.raw_transactions().map(|(_, transaction)| Transfer(transaction))
    }
}
