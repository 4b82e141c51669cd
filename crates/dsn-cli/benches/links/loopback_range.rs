//! A range to files on loopback: from 16 DSNs at factor 16, against `whole` from an archive.

use crate::{harness::Swarm, mainnet::Chain, measure};

pub(crate) fn run() {
    let chain = Chain::new(24);
    let mut swarm = chain.seed();
    // The best of three, each by a new client into a new directory. That is in memory, since `whole`
    // would otherwise wait for the disk.
    let speed = |swarm: &Swarm, strategy: &str| {
        measure::wait_quiet(swarm.live());
        let run = |_| {
            let out = tempfile::tempdir_in("/dev/shm").unwrap();
            let mut client =
                swarm.client(&format!("1..{} --json --strategy {strategy}", chain.tip()));
            client.arg("--out").arg(out.path());
            measure::command(client).seconds
        };
        chain.megabytes() / (0..3).map(run).fold(f64::MAX, f64::min)
    };
    let whole = speed(&swarm, "whole");
    println!("whole: {whole:.0} MB/s");

    swarm.join_seated(16, 16, chain.tip());
    swarm.archive.kill();
    let [fountain, direct] = ["fountain", "direct"].map(|strategy| {
        let speed = speed(&swarm, strategy);
        println!("{strategy}: {speed:.0} MB/s, {:.2} of whole", speed / whole);
        speed
    });
    println!("fountain over direct: {:.2}", fountain / direct);
}
