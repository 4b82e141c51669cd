//! A range from 16 holders at factor 16, each under `--max-upload 1250kB`.

use crate::{
    harness::{
        Swarm,
        shaper::{Link, Shaper},
    },
    mainnet::Chain,
    measure,
};

const HOLDERS: usize = 16;
const LINK_MB_PER_SECOND: f64 = 1.25;
const DSN: &str = "--factor 16 --window 1 --repair-delay 3600";

pub(crate) fn run() {
    let chain = Chain::new(16);
    let mut swarm = chain.seed();
    swarm.join_seated(HOLDERS, HOLDERS, chain.tip());
    swarm.archive.kill();

    let shaper = Shaper::new();
    for (name, link) in [("loopback", None), ("100 ms away", Some(Link::distant(100)))] {
        swarm.dsns.iter_mut().for_each(|dsn| dsn.stop());
        let mut flags = format!("{DSN} --max-upload 1250kB");
        for (seat, dsn) in swarm.dsns.iter_mut().enumerate() {
            let seated = format!("{flags} --seat {seat}");
            match link {
                Some(link) => shaper.spawn(dsn, link, &seated),
                None => dsn.spawn(&seated),
            }
            if seat == 0 {
                dsn.wait(|status| status["addresses"][0].is_string());
                flags += &format!(" --bootstrap {}", dsn.address());
            }
        }
        swarm.wait_covered(chain.tip(), 1);
        measure::wait_quiet(swarm.live());
        let speed = chain.megabytes() / seconds(&swarm, chain.tip());
        println!("{name}: {speed:.1} MB/s, {:.1} links' worth", speed / LINK_MB_PER_SECOND);
    }
}

/// The time for a new client to join and recover every block.
fn seconds(swarm: &Swarm, tip: u32) -> f64 {
    measure::command(swarm.client(&format!("1..{tip} --json"))).seconds
}
