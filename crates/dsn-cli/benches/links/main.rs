//! Real `dsn` processes on home links and in large swarms. Linux only. See docs/design/performance.md.
//!
//! `DSN_TEST_DATA=… cargo bench --bench links -- [ROW]...`

#[allow(dead_code, reason = "shared with the tests")]
#[path = "../../tests/it/chains.rs"]
mod chains;
#[allow(dead_code, reason = "shared with the tests")]
#[path = "../../tests/it/harness/mod.rs"]
mod harness;
#[allow(dead_code, reason = "shared with the tests")]
#[path = "../../tests/it/impostor/mod.rs"]
mod impostor;
#[path = "../swarm/mainnet.rs"]
mod mainnet;
#[allow(dead_code, reason = "shared with the other benchmarks")]
#[path = "../swarm/measure.rs"]
mod measure;
#[allow(dead_code, reason = "shared with the other benchmarks")]
#[path = "../swarm/million.rs"]
mod million;

mod bitcoin_network;
mod compression;
mod idle;
mod joining;
mod limited_range;
mod loopback_range;
mod loss;
mod new_block;
mod one_block;
mod parity;
mod stage;
mod txindex;

/// Each has a file of its own, or shares one with a row that measures the same thing.
const ROWS: &[(&str, fn())] = &[
    ("loss-block", loss::block),
    ("loss-range", loss::range),
    ("loss-twice", loss::asking_twice),
    ("loss-frozen", loss::frozen),
    ("new-block", new_block::run),
    ("round-trips", one_block::round_trips),
    ("simulator", one_block::against_the_simulator),
    ("limited-range", limited_range::run),
    ("loopback-range", loopback_range::run),
    ("joining", joining::run),
    ("compression", compression::run),
    ("idle", idle::over_tcp),
    ("idle-quic", idle::over_quic),
    ("txindex", txindex::run),
    ("parity-disk", parity::disk),
    ("parity-wire", parity::wire),
    ("parity-silent", parity::silent),
    ("parity-million", parity::million),
    ("bitcoin-serve", bitcoin_network::serve),
    ("bitcoin-fill", bitcoin_network::fill),
];

fn main() {
    let chosen: Vec<_> = std::env::args().skip(1).filter(|arg| !arg.starts_with('-')).collect();
    let names: Vec<_> = ROWS.iter().map(|(name, _)| *name).collect();
    if let Some(unknown) = chosen.iter().find(|it| !names.contains(&it.as_str())) {
        eprintln!("error: there is no row {unknown:?}: use {}", names.join(", "));
        std::process::exit(2);
    }
    for (name, run) in ROWS {
        if chosen.is_empty() || chosen.iter().any(|it| it == name) {
            println!("== {name}");
            run();
        }
    }
}
