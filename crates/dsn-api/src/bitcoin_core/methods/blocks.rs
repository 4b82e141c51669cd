//! `getblock` and `getblockheader`.

use bitcoin::consensus::encode::serialize_hex;

use crate::bitcoin_core::envelope::Invocation;
use crate::bitcoin_core::json::{Kind, Outcome, encode};
use crate::bitcoin_core::params::Param;
use crate::bitcoin_core::render::Detail;
use crate::bitcoin_core::service::Service;

const BLOCK_HASH: Param = Param::required("blockhash", Kind::String);

pub(super) async fn block(service: &Service, call: &Invocation<'_>) -> Outcome {
    let [hash, verbosity] = call.bind([BLOCK_HASH, Param::loose("verbosity|verbose")])?;
    let hash = hash.hash("blockhash")?;
    match verbosity.verbosity_or(1)? {
        ..=0 => {
            let hex = service.block_hex(hash).await?;
            service.compute(move || encode(&hex)).await
        }
        1 => service.block_json(hash, Detail::Txids).await,
        // Core adds spent outputs at 3, but only where it has undo data.
        2.. => service.block_json(hash, Detail::Transactions).await,
    }
}

pub(super) async fn header(service: &Service, call: &Invocation<'_>) -> Outcome {
    let [hash, verbose] = call.bind([BLOCK_HASH, Param::optional("verbose", Kind::Bool)])?;
    let hash = hash.hash("hash")?;
    if verbose.flag_or(true) {
        encode(&service.header_json(hash).await?)
    } else {
        encode(&serialize_hex(&service.locate(hash)?.header))
    }
}
