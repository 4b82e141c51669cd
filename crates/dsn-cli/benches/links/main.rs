//! Real `dsn` processes on home links and in large swarms. Linux only. See docs/performance.md.
//!
//! `DSN_TEST_DATA=… cargo bench --bench links -- [ROW]...`

#[allow(dead_code, reason = "shared with the tests")]
#[path = "../../tests/it/harness/mod.rs"]
mod harness;
#[path = "../swarm/mainnet.rs"]
mod mainnet;
#[allow(dead_code, reason = "shared with the other benchmarks")]
#[path = "../swarm/measure.rs"]
mod measure;

mod limited_range;

/// Each row has a file of its own.
const ROWS: &[(&str, fn())] = &[("limited-range", limited_range::run)];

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
