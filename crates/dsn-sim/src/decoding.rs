//! Section V of the paper: how many nodes must answer, when each sends one codeword.

use dsn_codec::{Decoder, Soliton, append_xor};
use dsn_policy::soliton_draw;
use rand::{RngExt, SeedableRng, rngs::SmallRng, seq::index};

use crate::{
    findings::{Findings, Plot, Row, Table, log_steps},
    needs::Needs,
};

/// The paper's K.
const K: u32 = 1000;
/// The paper's ε.
const EPSILON: f64 = 0.05;
/// A run is abandoned after this many codewords for each transaction.
const LIMIT: u32 = 25;

/// What each node sends.
#[derive(Debug, Clone, Copy)]
enum Scheme {
    /// The XOR of its share under `soliton` placement.
    Soliton,
    /// The XOR of a share whose size has a mean of ln(K/ε). The paper names no distribution, so
    /// this one is uniform.
    RandomDegree,
    /// One random transaction.
    Uncoded,
}

impl Scheme {
    const ALL: [Self; 3] = [Self::Soliton, Self::RandomDegree, Self::Uncoded];

    fn name(self) -> &'static str {
        match self {
            Self::Soliton => "robust soliton",
            Self::RandomDegree => "random degree",
            Self::Uncoded => "uncoded",
        }
    }

    fn draw(self, k: u32, rng: &mut SmallRng) -> Vec<u32> {
        let degree = match self {
            Self::Soliton => return soliton_draw(&rng.random(), &[0; 32], k),
            Self::RandomDegree => rng.random_range(1..2 * uncoded_bound(k).round() as usize),
            Self::Uncoded => 1,
        };
        let members = index::sample(rng, k as usize, degree).into_iter();
        let mut members: Vec<_> = members.map(|index| index as u32).collect();
        members.sort_unstable();
        members
    }
}

/// Equation 3, for each transaction: ln(K/ε).
fn uncoded_bound(k: u32) -> f64 {
    (f64::from(k) / EPSILON).ln()
}

/// Several runs of one scheme.
struct Runs {
    codewords: Needs,
    mean_degree: f64,
}

impl Runs {
    fn new(scheme: Scheme, k: u32, runs: u32, rng: &mut SmallRng) -> Self {
        let (mut codewords, mut edges) = (0.0, 0.0);
        let mut count = |degree, _| {
            codewords += 1.0;
            edges += degree as f64;
        };
        let needs = (0..runs).map(|_| run(scheme, k, rng, &mut count)).collect();
        Self { codewords: needs, mean_degree: edges / codewords }
    }
}

/// Decodes `k` short stand-ins for transactions, and returns how many codewords that took.
/// `observe` gets each codeword's degree, and how many transactions are known after it.
fn run(
    scheme: Scheme,
    k: u32,
    rng: &mut SmallRng,
    mut observe: impl FnMut(usize, u32),
) -> Option<u32> {
    let symbols: Vec<[u8; 4]> = (0..k).map(|_| rng.random()).collect();
    let mut decoder = Decoder::new(k);
    let mut payload = Vec::new();
    for received in 1..=LIMIT * k {
        let members = scheme.draw(k, rng);
        payload.clear();
        append_xor(&mut payload, members.iter().map(|&index| &symbols[index as usize][..]));
        decoder.add(0, &members, &payload).ok()?;
        decoder.peel(|index, bytes| (bytes == symbols[index as usize]).then_some(4)).ok()?;
        observe(members.len(), decoder.known());
        if decoder.is_complete() {
            return Some(received);
        }
    }
    None
}

/// The paper's decoding curve at K = 1000 and c = ε = 0.05, beside its random-degree coding and
/// uncoded collection, over `runs` runs each.
pub fn decoding(runs: u32, seed: u64) -> Findings {
    let mut rng = SmallRng::seed_from_u64(seed);
    let bound = (f64::from(K) * uncoded_bound(K)).round() as u32;
    let (mut rows, mut success, mut curves) = (Vec::new(), Vec::new(), Vec::new());
    for scheme in Scheme::ALL {
        let Runs { codewords, mean_degree } = Runs::new(scheme, K, runs, &mut rng);
        let row = Row::default()
            .text("scheme", scheme.name())
            .number("mean_degree", mean_degree, 1)
            .number("mean_codewords", codewords.mean(), 0)
            .number("median", codewords.percentile(50), 0)
            .number("percentile_95", codewords.percentile(95), 0)
            .number("percent_within_1300", codewords.percent_within(1300), 1)
            .number("percent_within_bound", codewords.percent_within(bound), 1);
        rows.push(row);
        let point = |n| (f64::from(n), codewords.percent_within(n));
        let points = log_steps(K, 15 * K, 300).into_iter().map(point).collect();
        success.push((scheme.name().to_owned(), points));

        // The paper's figure shows three runs.
        let samples = if matches!(scheme, Scheme::Soliton) { 3 } else { 1 };
        for sample in 1..=samples {
            let mut known = Vec::new();
            run(scheme, K, &mut rng, |_, count| known.push(f64::from(count)));
            let at =
                |n: u32| (f64::from(n), known.get(n as usize - 1).copied().unwrap_or(K.into()));
            let points = (5..=3 * K).step_by(5).map(at).collect();
            let run = if samples > 1 { format!(", run {sample}") } else { String::new() };
            curves.push((format!("{}{run}", scheme.name()), points));
        }
    }
    let title = format!(
        "Codewords needed for K = {K}, over {runs} runs. The bound is K ln(K/ε) = {bound}."
    );
    let curve = Plot {
        name: "decoding-curve",
        title: format!("Peeling {K} transactions"),
        x_label: "codewords received",
        y_label: "transactions decoded",
        log_x: false,
        lines: curves,
    };
    let success = Plot {
        name: "decoding-success",
        title: format!("Chance that {K} transactions are decoded"),
        y_label: "runs finished (%)",
        log_x: true,
        lines: success,
        ..curve
    };
    Findings { tables: vec![Table::new("decoding", title, rows)], plots: vec![curve, success] }
}

/// How overhead and storage grow from K = 100 to 100,000. K = 100 gets `runs` runs, and larger
/// blocks fewer in proportion, but at least one for each hundred.
pub fn scaling(runs: u32, seed: u64) -> Findings {
    let mut rng = SmallRng::seed_from_u64(seed);
    let mut rows = Vec::new();
    let mut lines: [Vec<(f64, f64)>; 3] = Default::default();
    for k in [100, 300, 1000, 3000, 10_000, 30_000, 100_000] {
        let runs = (runs / (k / 100)).max(runs.div_ceil(100));
        let size = f64::from(k);
        let mut each = |scheme| Some(Runs::new(scheme, k, runs, &mut rng).codewords.mean()? / size);
        let (coded, uncoded) = (each(Scheme::Soliton), each(Scheme::Uncoded));
        let stored = Soliton::paper(k).ok().map(|degrees| degrees.mean());
        let row = Row::default()
            .number("transactions", size, 0)
            .number("runs", f64::from(runs), 0)
            .number("codewords_each", coded, 3)
            .number("uncoded_each", uncoded, 1)
            .number("bound_each", uncoded_bound(k), 1)
            .number("stored_per_node", stored, 1)
            .number("percent_stored", stored.map(|stored| 100.0 * stored / size), 3);
        rows.push(row);
        for (line, value) in lines.iter_mut().zip([coded, uncoded, stored]) {
            line.extend(value.map(|value| (size, value)));
        }
    }
    let names = [
        "codewords received per transaction",
        "uncoded copies received per transaction",
        "transactions stored per node",
    ];
    let plot = Plot {
        name: "scaling",
        title: "The paper's scheme as blocks grow".to_owned(),
        x_label: "transactions in the block (K)",
        y_label: "count",
        log_x: true,
        lines: names.map(str::to_owned).into_iter().zip(lines).collect(),
    };
    let title = "Messages needed for each transaction, and the mean share, as K grows.".to_owned();
    Findings { tables: vec![Table::new("scaling", title, rows)], plots: vec![plot] }
}
