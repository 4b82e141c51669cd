//! New mainnet blocks, from a source on a home link to 40 DSNs.

use std::{
    fs,
    thread::sleep,
    time::{Duration, Instant},
};

use crate::{
    harness::{
        Node, Swarm,
        shaper::{Link, Shaper},
    },
    mainnet::Chain,
    measure,
};

const DSNS: usize = 40;
const GIVE_UP: Duration = Duration::from_secs(90);
/// Between blocks, so that each finds the links idle.
const REST: Duration = Duration::from_secs(3);

pub(crate) fn run() {
    let chain = Chain::new(1);
    let file = fs::read(&chain.file).unwrap();
    for (name, link) in [("source limited", Link::distant(100)), ("all limited", Link::HOME)] {
        let (shaper, next) = (Shaper::new(), tempfile::NamedTempFile::new().unwrap());
        let swarm = shaper.swarm(Link::HOME.losing(0.0), None, link.losing(0.0), DSNS, "");
        let mut records = &file[..];
        for (height, size) in (1..=3).zip(&chain.sizes) {
            sleep(REST);
            measure::wait_quiet(swarm.live());
            fs::write(&next, records.split_off(..8 + *size as usize).unwrap()).unwrap();
            let cpu_before = cpu_seconds(&swarm);
            let (before, started) = (shaper.traffic(&swarm.archive), Instant::now());
            swarm.archive.import(next.path());
            let have = spread(&swarm, height, started);
            let seconds = started.elapsed().as_secs_f64();
            let cpu = cpu_seconds(&swarm) - cpu_before;
            let copies = (shaper.traffic(&swarm.archive) - before).sent as f64 / *size as f64;
            println!(
                "{name}: {:.2} MB at {have} of {DSNS} DSNs after {seconds:.1} s; the source sent \
                 {copies:.1} copies; the nodes and their links took {cpu:.1} s of CPU",
                *size as f64 / 1e6
            );
            if have < DSNS {
                break;
            }
        }
    }
}

/// Of the nodes, and of this process, which relays their packets.
fn cpu_seconds(swarm: &Swarm) -> f64 {
    let pids = swarm.live().map(Node::pid).chain([std::process::id()]);
    pids.filter_map(measure::cpu_seconds).sum()
}

/// Waits until every DSN has the block, or for [`GIVE_UP`], and returns how many have.
fn spread(swarm: &Swarm, height: u32, started: Instant) -> usize {
    let has = |dsn: &&Node| {
        let status = dsn.status();
        status["synced"] == true && status["tip"]["height"] == height
    };
    // Only one is polled at a time, since the nodes need the processor.
    for dsn in &swarm.dsns {
        while !has(&dsn) && started.elapsed() < GIVE_UP {
            sleep(Duration::from_millis(50));
        }
    }
    if started.elapsed() < GIVE_UP { DSNS } else { swarm.dsns.iter().filter(has).count() }
}
