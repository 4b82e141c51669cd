//! The outputs that a block spends.

use bitcoin::consensus::{Decodable, encode};
use bitcoin::{Network, TxOut, VarInt};
use serde::Serialize;

use super::{Btc, ScriptPubKeyJson};

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct SpentJson {
    value: Btc,
    script_pub_key: ScriptPubKeyJson,
}

impl SpentJson {
    /// One list for each transaction, from the binary form.
    pub(crate) fn of_block(
        mut spent: &[u8],
        network: Network,
    ) -> Result<Vec<Vec<Self>>, encode::Error> {
        let render = |TxOut { value, script_pubkey }| Self {
            value: Btc(value),
            script_pub_key: ScriptPubKeyJson::new(&script_pubkey, network),
        };
        (0..VarInt::consensus_decode(&mut spent)?.0)
            .map(|_| Ok(Vec::consensus_decode(&mut spent)?.into_iter().map(render).collect()))
            .collect()
    }
}
