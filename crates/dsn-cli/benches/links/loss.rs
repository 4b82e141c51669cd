//! Sixteen holders on home links that lose packets, over QUIC.
//!
//! `DSN_LOSS` lists the percentages to run at, with commas between them.

use std::{process::Stdio, thread::sleep, time::Duration};

use dsn_recovery::Strategy;
use rand::{SeedableRng, rngs::SmallRng, seq::IndexedRandom};
use serde_json::Value;

use crate::{
    harness::{shaper::Link, total},
    mainnet::Chain,
    measure,
    stage::{HEIGHTS, Stage, seats},
};

const HOLDERS: u32 = 16;
const LINK_MB_PER_SECOND: f64 = 1.25;
/// Between single blocks, so that each finds the links idle.
const PAUSE: Duration = Duration::from_secs(2);

fn at_each_loss(chain: &Chain, factor: u32, run: impl Fn(&mut Stage)) {
    let losses = std::env::var("DSN_LOSS").unwrap_or("0,0.1,1".into());
    for percent in losses.split(',').map(|it| it.parse().expect("DSN_LOSS lists percentages")) {
        println!("at {percent}% loss");
        run(&mut Stage::new(chain, Link::HOME.losing(percent), &seats("sectors", HOLDERS, factor)));
    }
}

fn seconds(reports: &[Value]) -> Vec<f64> {
    reports.iter().map(|it| it["seconds"].as_f64().unwrap()).collect()
}

fn median(times: &[f64]) -> f64 {
    let mut times = times.to_vec();
    times.sort_by(f64::total_cmp);
    (times[(times.len() - 1) / 2] + times[times.len() / 2]) / 2.0
}

fn print(what: &str, times: &[f64]) {
    let worst = times.iter().copied().fold(0.0, f64::max);
    println!("  {what}: median {:.2} s, worst {worst:.2} s; each: {times:.2?}", median(times));
}

fn in_turn(stage: &Stage, heights: impl Iterator<Item = u32>, strategy: Strategy) -> Vec<Value> {
    heights.inspect(|_| sleep(PAUSE)).map(|height| stage.recover(height, strategy)).collect()
}

/// One block at factor 16, for a node that is connected and for a client that knows one address.
pub(crate) fn block() {
    at_each_loss(&Chain::new(2), 16, |stage| {
        for strategy in [Strategy::Fountain, Strategy::Direct] {
            let reports = in_turn(stage, HEIGHTS.chain(HEIGHTS), strategy);
            let moved = total(&reports, "wire_bytes") / total(&reports, "bytes");
            print(&format!("{strategy}, {moved:.3} times the bytes"), &seconds(&reports));
        }
        let launch = |height| measure::command(stage.holders.client(&format!("{height} --json")));
        print("a new client", &Vec::from_iter(HEIGHTS.map(|height| launch(height).seconds)));
    });
}

/// What asking twice costs: the bytes that reach the asker, over those on links where nothing is late.
/// They are counted on its link, since a report leaves out what comes after its block.
pub(crate) fn asking_twice() {
    let chain = Chain::new(2);
    let received = |stage: &Stage| {
        [Strategy::Fountain, Strategy::Direct].map(|strategy| {
            let before = stage.shaper.traffic(&stage.asker);
            in_turn(stage, HEIGHTS, strategy);
            sleep(PAUSE);
            (stage.shaper.traffic(&stage.asker) - before).received as f64
        })
    };
    let instant = Link::default().losing(0.0);
    let least = received(&Stage::new(&chain, instant, &seats("sectors", HOLDERS, 16)));
    at_each_loss(&chain, 16, |stage| {
        let [fountain, direct] = received(stage);
        println!("  fountain {:.3}, direct {:.3}", fountain / least[0], direct / least[1]);
    });
}

/// A range at factor 16, and then single blocks while the same range runs again.
pub(crate) fn range() {
    let chain = Chain::new(24);
    at_each_loss(&chain, 16, |stage| {
        let range = || stage.asker.command(&format!("recover 9..{} --json", chain.tip()));
        let megabytes = chain.sizes[8..].iter().sum::<u64>() as f64 / 1e6;
        let speed = megabytes / measure::command(range()).seconds;
        println!("  a range: {speed:.1} MB/s, {:.1} links' worth", speed / LINK_MB_PER_SECOND);

        let alone = seconds(&in_turn(stage, HEIGHTS, Strategy::Fountain));
        let mut running = range().stdout(Stdio::null()).spawn().unwrap();
        sleep(PAUSE);
        let mut beside = Vec::new();
        for height in HEIGHTS {
            let report = stage.recover(height, Strategy::Fountain);
            beside.extend(running.try_wait().unwrap().is_none().then_some(report));
        }
        drop((running.kill(), running.wait()));
        let beside = seconds(&beside);
        let ratio = median(&beside) / median(&alone);
        print(&format!("one block beside it, {ratio:.2} times as long as alone"), &beside);
    });
}

/// The first block at factor 4 after a random quarter of the holders have frozen.
pub(crate) fn frozen() {
    at_each_loss(&Chain::new(2), 4, |stage| {
        let (mut rng, mut reports) = (SmallRng::seed_from_u64(1), Vec::new());
        for height in HEIGHTS {
            // It forgets who was silent, and its connections start slowly again.
            stage.restart_asker();
            let frozen: Vec<_> = stage.holders.dsns.sample(&mut rng, 4).collect();
            frozen.iter().for_each(|holder| holder.signal("STOP"));
            reports.push(stage.recover(height, Strategy::Fountain));
            frozen.iter().for_each(|holder| holder.signal("CONT"));
        }
        print("the first block", &seconds(&reports));
    });
}
