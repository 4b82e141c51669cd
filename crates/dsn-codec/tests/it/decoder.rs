use dsn_codec::{CodewordError, Decoder, Encoder, Rejected, Soliton, append_xor};
use rand::{RngExt, SeedableRng, rngs::SmallRng};

/// Random symbols of unequal length, empty ones included, and a source of codewords over them.
struct Source {
    symbols: Vec<Vec<u8>>,
    encoder: Encoder,
    rng: SmallRng,
}

impl Source {
    fn new(k: u32, seed: u64) -> Self {
        println!("K {k}, seed {seed}");
        let mut rng = SmallRng::seed_from_u64(seed);
        let symbol = |_| (0..rng.random_range(0..90)).map(|_| rng.random()).collect();
        let symbols = (0..k).map(symbol).collect();
        Self { symbols, encoder: Encoder::new(Soliton::paper(k).unwrap()), rng }
    }

    fn sum(&self, members: &[u32]) -> Vec<u8> {
        let mut payload = Vec::new();
        append_xor(&mut payload, members.iter().map(|&index| &*self.symbols[index as usize]));
        payload
    }

    fn codeword(&mut self) -> (Vec<u32>, Vec<u8>) {
        let members = self.encoder.draw(&mut self.rng).to_vec();
        let payload = self.sum(&members);
        (members, payload)
    }

    fn feed(&self, decoder: &mut Decoder, members: &[u32]) {
        decoder.add(0, members, &self.sum(members)).unwrap();
        self.peel(decoder).unwrap();
    }

    fn peel(&self, decoder: &mut Decoder) -> Result<(), Rejected> {
        decoder.peel(|index, padded| {
            let symbol = &self.symbols[index as usize];
            let padding = padded.strip_prefix(&**symbol)?;
            padding.iter().all(|&byte| byte == 0).then_some(symbol.len())
        })
    }

    fn assert_decoded(&self, decoder: &Decoder) {
        for (index, symbol) in (0..).zip(&self.symbols) {
            assert_eq!(decoder.symbol(index), Some(&**symbol));
        }
    }
}

#[test]
fn symbols_of_unequal_length_come_back_at_any_k() {
    for (k, seed) in [1, 2, 3, 4, 17, 300].into_iter().flat_map(|k| (0..10).map(move |s| (k, s))) {
        let mut source = Source::new(k, seed);
        let mut decoder = Decoder::new(k);
        for _ in 0..3 * k + 60 {
            let (members, _) = source.codeword();
            source.feed(&mut decoder, &members);
        }
        assert!(decoder.is_complete());
        source.assert_decoded(&decoder);
    }
}

#[test]
fn a_bad_codeword_names_its_origin_and_spoils_nothing() {
    let mut blamed = 0;
    for seed in 0..20 {
        let mut source = Source::new(100, seed);
        let mut decoder = Decoder::new(100);
        for origin in (0..6).cycle().take(1200) {
            let (members, mut payload) = source.codeword();
            match (origin, payload.last_mut()) {
                (3, Some(last)) => *last ^= 1,
                (4, _) => payload.push(0),
                (5, _) => drop(payload.pop()),
                _ => {}
            }
            decoder.add(origin, &members, &payload).unwrap();
            while let Err(rejected) = source.peel(&mut decoder) {
                assert!(rejected.origin >= 3, "{rejected}");
                assert!(!decoder.is_known(rejected.index));
                blamed += 1;
            }
        }
        source.assert_decoded(&decoder);
    }
    assert_eq!(blamed, 3 * 20, "each bad origin is named once");
}

#[test]
fn malformed_members_are_refused() {
    let mut decoder = Decoder::new(3);
    assert_eq!(decoder.add(0, &[], b"x"), Err(CodewordError::Empty));
    assert_eq!(decoder.add(0, &[1, 1], b"x"), Err(CodewordError::Unordered(1)));
    assert_eq!(decoder.add(0, &[9, 1], b"x"), Err(CodewordError::Unordered(1)));
    assert_eq!(decoder.add(0, &[0, 3], b"x"), Err(CodewordError::OutOfRange(3)));
    assert_eq!(decoder.memory(), 0);
    assert_eq!(decoder.symbol(3), None);
}

#[test]
fn a_long_chain_is_checked_once_a_symbol_and_needs_no_deep_stack() {
    const K: u32 = 100_000;
    let mut decoder = Decoder::new(K);
    (1..K).for_each(|index| decoder.add(0, &[index - 1, index], &[0]).unwrap());
    assert_eq!(decoder.unlock(|_| true).ask.len(), 1);
    decoder.add(0, &[K / 2], &[5]).unwrap();
    let mut checks = 0;
    let check = |_, padded: &[u8]| {
        checks += 1;
        (padded == [5]).then_some(1)
    };
    decoder.peel(check).unwrap();
    assert_eq!((checks, decoder.known()), (K, K));
}

#[test]
fn unlock_predicts_exactly_what_its_symbols_release() {
    for seed in 0..40 {
        let mut source = Source::new(200, seed);
        let mut decoder = Decoder::new(200);
        for _ in 0..seed * 5 {
            let (members, _) = source.codeword();
            source.feed(&mut decoder, &members);
        }
        let available = |index: u32| seed % 2 == 0 || index.is_multiple_of(3);
        let plan = decoder.unlock(available);
        for &index in &plan.ask {
            assert!(available(index));
            source.feed(&mut decoder, &[index]);
        }
        let unknown: Vec<_> = (0..200).filter(|&index| !decoder.is_known(index)).collect();
        assert_eq!(unknown, plan.stuck);
        assert!(!unknown.into_iter().any(available));
    }
}

#[test]
fn unlock_wastes_fewer_codewords_than_asking_in_order() {
    let mut source = Source::new(1000, 1);
    let mut decoder = Decoder::new(1000);
    for _ in 0..900 {
        let (members, _) = source.codeword();
        source.feed(&mut decoder, &members);
    }
    let mut in_order = decoder.clone();
    let mut needed_in_order = 0;
    while let Some(index) = (0..1000).find(|&index| !in_order.is_known(index)) {
        source.feed(&mut in_order, &[index]);
        needed_in_order += 1;
    }
    // No choice can do with fewer than the 100 that make up the count.
    let asked = decoder.unlock(|_| true).ask.len();
    assert!(5 * (asked - 100) < 4 * (needed_in_order - 100), "{asked} against {needed_in_order}");
    decoder.discard(0);
    assert_eq!(decoder.unlock(|_| true).ask.len() as u32, 1000 - decoder.known());
}
