//! Fuzz targets for what a node reads from peers and files. `crates/dsn-fuzz/README.md` says how to run them.
//!
//! The targets are plain functions, so the ordinary tests keep them working without libFuzzer.

mod advert;
mod bitcoin_message;
mod bitcoin_transport;
mod chain;
mod compression;
mod decoder;
mod drive;
mod files;
mod pieces;
mod recovery;
mod sample;
mod store;

/// Something to fuzz.
#[derive(Debug)]
pub struct Target {
    /// Its name on the command line.
    pub name: &'static str,
    /// Handles one input, and panics if the code under test does or gives a wrong result.
    pub run: fn(&[u8]),
    /// Well-formed inputs to start from.
    pub seeds: fn() -> Vec<Vec<u8>>,
}

/// Every target.
pub static TARGETS: [Target; 15] = [
    Target { name: "request", run: recovery::request, seeds: recovery::request_seeds },
    Target { name: "response", run: recovery::response, seeds: recovery::response_seeds },
    Target { name: "pieces", run: pieces::run, seeds: pieces::seeds },
    Target { name: "advert", run: advert::run, seeds: advert::seeds },
    Target { name: "manifest", run: chain::manifest, seeds: chain::manifest_seeds },
    Target { name: "proof", run: chain::proof, seeds: chain::proof_seeds },
    Target { name: "slice", run: chain::slice, seeds: chain::slice_seeds },
    Target { name: "block", run: chain::block, seeds: chain::block_seeds },
    Target { name: "block-file", run: files::run, seeds: files::seeds },
    Target { name: "decoder", run: decoder::run, seeds: decoder::seeds },
    Target { name: "zstd", run: compression::run, seeds: compression::seeds },
    Target { name: "store", run: store::run, seeds: store::seeds },
    Target { name: "bitcoin-message", run: bitcoin_message::run, seeds: bitcoin_message::seeds },
    Target {
        name: "bitcoin-transport",
        run: bitcoin_transport::run,
        seeds: bitcoin_transport::seeds,
    },
    Target {
        name: "bitcoin-address",
        run: bitcoin_transport::address,
        seeds: bitcoin_transport::address_seeds,
    },
];
