//! How fast a client decodes and checks real blocks, beside other codes and the `bitcoin` crate.
//!
//!     DSN_TEST_DATA=/path/to/data cargo bench -p dsn-recovery --bench speed -- [fountain] [parity]
//!
//! Times are this thread's CPU time. The contestants take turns and the best turn of each counts,
//! so other work on the machine does little to the ratios.

mod codes;
mod parity;
mod transcript;

use std::{env, hint::black_box, path::PathBuf, process::ExitCode};

use cpu_time::ThreadTime;
use dsn_chain::{Block, Network};
use dsn_policy::Factor;
use dsn_recovery::{Goal, Strategy};
use dsn_sim::Swarm;

use crate::transcript::Transcript;

const TURNS: usize = 15;

/// Does one block's work once, and panics if the result is wrong.
type Work<'a> = Box<dyn FnMut() + 'a>;

/// A name, and its work on each block.
type Contestant<'a> = (&'static str, Vec<Work<'a>>);

fn main() -> ExitCode {
    let Some(data) = env::var_os("DSN_TEST_DATA") else {
        eprintln!("set DSN_TEST_DATA to a directory that has chains/mainnet-831328-831335.dat");
        return ExitCode::FAILURE;
    };
    let mut blocks = Vec::new();
    let file = PathBuf::from(data).join("chains/mainnet-831328-831335.dat");
    dsn_source::read_chain(&[file], Some(Network::Mainnet), |block| blocks.push(block)).unwrap();
    let chosen: Vec<_> = env::args().skip(1).filter(|arg| !arg.starts_with('-')).collect();
    let wanted = |part| chosen.is_empty() || chosen.iter().any(|it| it == part);
    if wanted("fountain") {
        fountain_part(&blocks);
    }
    if wanted("parity") {
        parity_part(&blocks);
    }
    ExitCode::SUCCESS
}

fn size(blocks: &[Block]) -> usize {
    blocks.iter().map(|block| block.bytes().len()).sum()
}

fn fountain_part(blocks: &[Block]) {
    let bytes = size(blocks);
    let record =
        |strategy| blocks.iter().map(|b| Transcript::record(b, strategy)).collect::<Vec<_>>();
    let [fountain, one_shot, direct, whole] =
        [Strategy::Fountain, Strategy::OneShot, Strategy::Direct, Strategy::Whole].map(record);

    println!("Decoding alone");
    let others = vec![
        ("raptorq", blocks.iter().map(codes::raptorq).collect()),
        ("reed-solomon-simd", blocks.iter().map(codes::reed_solomon).collect()),
    ];
    let ours = vec![
        ("dsn, the same equal symbols", blocks.iter().map(codes::soliton).collect()),
        ("dsn, fountain's codewords", fountain.iter().map(Transcript::decode).collect()),
        ("dsn, one-shot's codewords", one_shot.iter().map(Transcript::decode).collect()),
    ];
    race(bytes, others, ours);

    println!("\nThe whole client: messages, decoding and every check against the header");
    let others = vec![("bitcoin: parse and check", blocks.iter().map(bitcoin_checks).collect())];
    let ours = vec![
        ("dsn, fountain", fountain.iter().map(Transcript::replay).collect()),
        ("dsn, one-shot", one_shot.iter().map(Transcript::replay).collect()),
        ("dsn, direct", direct.iter().map(Transcript::replay).collect()),
        ("dsn, whole", whole.iter().map(Transcript::replay).collect()),
    ];
    race(bytes, others, ours);

    println!("\nAll the holders together, from shares in memory");
    let others = vec![("dsn, direct", direct.iter().map(Transcript::serve).collect())];
    race(bytes, others, vec![("dsn, fountain", fountain.iter().map(Transcript::serve).collect())]);

    let sum = |of: fn(&Transcript) -> f64| fountain.iter().map(of).sum::<f64>();
    println!(
        "\nfountain from 16 DSNs at factor 4: {:.3} times the blocks' bytes, {:.0}% of codewords coded",
        sum(|t| t.report.wire_bytes as f64) / bytes as f64,
        100.0 * sum(|t| t.report.coded.into()) / sum(|t| t.report.codewords.into()),
    );
    println!("blocks of one transaction, both sides together: {:.0} a second", small_blocks());
}

fn parity_part(blocks: &[Block]) {
    let bytes = size(blocks);
    println!("\nMaking parity pieces, with their root and a seat's branch");
    let others =
        vec![("reed-solomon-simd and SHA-256", blocks.iter().map(parity::bare_encode).collect())];
    race(bytes, others, vec![("dsn, parity", blocks.iter().map(parity::encode).collect())]);

    println!("\nThe whole client on parity pieces: messages, roots, decoding and every check");
    let pieces: Vec<_> = blocks.iter().map(|b| Transcript::record(b, Strategy::Parity)).collect();
    let others = vec![("reed-solomon-simd", blocks.iter().map(parity::bare_decode).collect())];
    race(bytes, others, vec![("dsn, parity", pieces.iter().map(Transcript::replay).collect())]);
}

/// Early history is mostly blocks like genesis, so the cost of a block matters and not of a byte.
fn small_blocks() -> f64 {
    let genesis = Block::check(Network::Mainnet.genesis_block(), 0, Network::Mainnet).unwrap();
    let blocks = vec![genesis; 1024];
    let swarm = Swarm::new(Network::Mainnet, &blocks).with_seats(16, Factor::new(4).unwrap());
    let turn = |_| {
        let start = ThreadTime::now();
        let run = swarm.recover(&blocks, Goal::Block(Strategy::Fountain), 1);
        assert!(run.finished.iter().all(|done| done.result.is_ok()));
        run.finished.len() as f64 / start.elapsed().as_secs_f64()
    };
    (0..TURNS).map(turn).fold(0.0, f64::max)
}

fn bitcoin_checks(block: &Block) -> Work<'_> {
    Box::new(|| {
        let parsed: bitcoin::Block = bitcoin::consensus::deserialize(block.bytes()).unwrap();
        assert!(parsed.check_merkle_root() && parsed.check_witness_commitment());
        black_box(parsed);
    })
}

/// Prints each contestant's speed, and its ratio to the fastest of `others`.
fn race<'a>(bytes: usize, others: Vec<Contestant<'a>>, ours: Vec<Contestant<'a>>) {
    let rivals = others.len();
    let mut all: Vec<_> = others.into_iter().chain(ours).collect();
    let mut best: Vec<_> = all.iter().map(|(_, works)| vec![f64::MAX; works.len()]).collect();
    for _ in 0..TURNS {
        for ((_, works), best) in all.iter_mut().zip(&mut best) {
            for (work, best) in works.iter_mut().zip(best) {
                let start = ThreadTime::now();
                work();
                *best = best.min(start.elapsed().as_secs_f64());
            }
        }
    }
    let speeds: Vec<_> = best.iter().map(|t| bytes as f64 / t.iter().sum::<f64>() / 1e6).collect();
    let to_beat = speeds[..rivals].iter().copied().fold(0.0, f64::max);
    for ((name, _), speed) in all.iter().zip(speeds) {
        println!("  {name:<30}{speed:>7.0} MB/s {:>6.2} times", speed / to_beat);
    }
}
