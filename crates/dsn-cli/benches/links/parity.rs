//! What `--placement parity` costs on disk, on the wire and in time.

use dsn_recovery::Strategy;
use rand::{SeedableRng, rngs::SmallRng, seq::IndexedRandom};

use crate::{
    harness::{Node, shaper::Link, total},
    mainnet::{Chain, REGTEST},
    measure, million,
    stage::{HEIGHTS, Stage, seats},
};

const FACTORS: [u32; 5] = [4, 8, 16, 32, 64];

/// `du` of one node at each factor, against chain / M + window. Every seat is the same size.
pub(crate) fn disk() {
    let chain = Chain::new(40);
    let archive = chain.seed().archive;
    let window = chain.sizes.iter().rev().take(2).sum::<u64>() as f64 / 1e6;
    for factor in FACTORS {
        let mut dsn = Node::new();
        let flags = format!(
            "{REGTEST} --placement parity --factor {factor} --window 2 --bootstrap {}",
            archive.address()
        );
        let cost = measure::sync(&mut dsn, &flags, chain.tip());
        let (used, ideal) =
            (measure::du(&dsn.dir()) / 1e6, chain.megabytes() / f64::from(factor) + window);
        println!("factor {factor}: {used:.1} MB, {:.3} times {ideal:.1} MB; {cost}", used / ideal);
    }
}

/// All that crosses the asker's link during recoveries from M holders, over the blocks' bytes.
pub(crate) fn wire() {
    let chain = Chain::new(2);
    for factor in FACTORS {
        let stage = Stage::new(&chain, Link::HOME, &seats("parity", factor, factor));
        let before = stage.shaper.traffic(&stage.asker);
        let reports = stage.recover_each(Strategy::Parity);
        let (traffic, bytes) =
            (stage.shaper.traffic(&stage.asker) - before, total(&reports, "bytes"));
        println!(
            "factor {factor}: {:.3} times the blocks in messages, {:.3} times over TCP",
            total(&reports, "wire_bytes") / bytes,
            (traffic.sent + traffic.received) as f64 / bytes,
        );
    }
}

/// 16 holders at factor 4 on home links, of which a random four have just fallen silent.
pub(crate) fn silent() {
    let chain = Chain::new(2);
    for (placement, strategy) in [("parity", Strategy::Parity), ("sectors", Strategy::Fountain)] {
        let mut stage = Stage::new(&chain, Link::HOME, &seats(placement, 16, 4));
        let (mut rng, mut calm, mut troubled) = (SmallRng::seed_from_u64(1), vec![], vec![]);
        for height in HEIGHTS.chain(HEIGHTS) {
            stage.restart_asker();
            calm.push(stage.recover(height, strategy));
            let silent: Vec<_> = stage.holders.dsns.sample(&mut rng, 4).collect();
            silent.iter().for_each(|holder| holder.signal("STOP"));
            troubled.push(stage.recover(height, strategy));
            silent.iter().for_each(|holder| holder.signal("CONT"));
        }
        let mean = |reports: &[_]| total(reports, "seconds") / reports.len() as f64;
        println!(
            "{strategy}: {:.2} s and {:.2} times the bytes with none silent, {:.2} s with a quarter: \
             {:.2} times as long",
            mean(&calm),
            total(&calm, "wire_bytes") / total(&calm, "bytes"),
            mean(&troubled),
            mean(&troubled) / mean(&calm),
        );
    }
}

/// Blocks so small that they are kept whole, and blocks just large enough to be encoded.
pub(crate) fn million() {
    for (name, padding) in [("kept whole", 0), ("encoded", 600)] {
        let (archive, mut dsn) = (million::archive(padding), Node::new());
        let flags =
            format!("{REGTEST} --placement parity --factor 16 --bootstrap {}", archive.address());
        let cost = measure::sync(&mut dsn, &flags, million::BLOCKS);
        println!("{name}: {cost}, {:.0} MB on disk", measure::du(&dsn.dir()) / 1e6);
    }
}
