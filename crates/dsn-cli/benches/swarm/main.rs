//! Disk and memory of real `dsn` processes on loopback. Linux only. See docs/design/performance.md.
//!
//! `DSN_TEST_DATA=… cargo bench --bench swarm -- [disk] [memory] [million] [following] [replay]`

#[allow(dead_code, reason = "shared with the tests")]
#[path = "../../tests/it/harness/mod.rs"]
mod harness;
mod large;
mod mainnet;
#[allow(dead_code, reason = "shared with the other benchmarks")]
mod measure;
mod million;
mod replay;

fn main() {
    let chosen: Vec<String> =
        std::env::args().skip(1).filter(|arg| !arg.starts_with('-')).collect();
    let parts: [(&str, fn()); 5] = [
        ("disk", large::disk),
        ("memory", large::memory),
        ("million", million::run),
        ("following", million::following),
        ("replay", replay::run),
    ];
    for (name, run) in parts {
        if chosen.is_empty() || chosen.iter().any(|it| it == name) {
            println!("== {name}");
            run();
        }
    }
}
