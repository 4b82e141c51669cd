//! Measurements on full mainnet bodies, repeated under regtest headers.

use std::{fs::File, io::Read};

use crate::{
    harness::{Node, Swarm},
    mainnet::{Chain, REGTEST},
    measure,
};

const FULL: u32 = 40;

/// `du` over the 16 seats at factor 16, against chain / 16 + window.
pub(crate) fn disk() {
    let chain = Chain::new(FULL);
    let ideal =
        chain.megabytes() / 16.0 + chain.sizes.iter().rev().take(2).sum::<u64>() as f64 / 1e6;
    let join = |swarm: &mut Swarm| {
        swarm.join(16, |seat| format!("--factor 16 --window 2 --min-copies 1 --seat {seat}"))
    };
    let report = |swarm: &Swarm, how: &str| {
        swarm.wait_covered(chain.tip(), 1);
        let mean = swarm.dsns.iter().map(|dsn| measure::du(&dsn.dir())).sum::<f64>() / 16e6;
        let fetched =
            swarm.dsns.iter().map(|dsn| dsn.status()["downloaded_bytes"].as_f64().unwrap());
        let fetched = fetched.sum::<f64>() / 16e6;
        println!(
            "{how}: {mean:.1} MB on disk, {:.3} times {ideal:.1} MB; {fetched:.1} MB fetched",
            mean / ideal
        );
    };

    let mut swarm = chain.seed();
    join(&mut swarm);
    report(&swarm, "after a sync");

    let archive = Node::start(&format!("{REGTEST} --archive --window 2"));
    swarm = Swarm { archive, dsns: Vec::new(), chain_flags: REGTEST.into() };
    join(&mut swarm);
    let (mut records, next) = (File::open(&chain.file).unwrap(), swarm.archive.scratch("next.dat"));
    for (height, size) in (1..).zip(&chain.sizes) {
        std::io::copy(&mut (&mut records).take(8 + size), &mut File::create(&next).unwrap())
            .unwrap();
        swarm.archive.import(&next);
        swarm.dsns.iter().for_each(|dsn| drop(dsn.wait_synced(height)));
    }
    report(&swarm, "after following");
}

/// Import, sync and range recovery, on a tenth of the chain and on all of it.
pub(crate) fn memory() {
    for repeat in [FULL / 10, FULL] {
        let chain = Chain::new(repeat);
        println!("{:.0} MB in {} blocks", chain.megabytes(), chain.tip());

        let mut archive = Node::new();
        let import = archive
            .command(&format!("import {} {REGTEST} --archive --window 2", chain.file.display()));
        println!("  import          {}", measure::command(import));
        measure::sync(&mut archive, "", chain.tip());

        let flags = format!(
            "{REGTEST} --factor 16 --window 2 --min-copies 1 --bootstrap {}",
            archive.address()
        );
        println!("  sync            {}", measure::sync(&mut Node::new(), &flags, chain.tip()));

        let mut swarm = Swarm { archive, dsns: Vec::new(), chain_flags: REGTEST.into() };
        swarm.join_seated(16, 16, chain.tip());
        swarm.archive.kill();
        let out = swarm.archive.scratch("out");
        let words = format!("1..{} --json --out {}", chain.tip(), out.display());
        println!("  range recovery  {}", measure::command(swarm.client(&words)));
    }
}
