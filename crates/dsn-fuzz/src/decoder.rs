//! The peeling decoder, fed a mixture of honest and false codewords.

use bytes::Buf;
use dsn_codec::{Decoder, append_xor};

/// Sources from this number up send whatever the input says. Those below are honest.
const FIRST_LIAR: u32 = 2;

fn symbol(index: u32) -> Vec<u8> {
    vec![index as u8 + 1; index as usize * 37 % 70]
}

/// The input is the number of symbols, and then codewords: a source, a degree, the members and,
/// from a liar, the length of the payload and a byte to XOR into it.
pub(crate) fn run(mut input: &[u8]) {
    let mut next = || input.try_get_u8().ok().map(u32::from);
    let count = next().unwrap_or(0) % 64;
    let symbols: Vec<_> = (0..count).map(symbol).collect();
    let mut decoder = Decoder::new(count);

    while let Some((origin, degree)) = next().zip(next()) {
        let origin = origin % 8;
        let mut members: Vec<u32> = (0..degree % 8).map_while(|_| next()).collect();
        if origin < FIRST_LIAR {
            members.retain(|&member| member < count);
            members.sort_unstable();
            members.dedup();
        }
        let mut payload = Vec::new();
        append_xor(
            &mut payload,
            members.iter().filter_map(|&m| Some(&symbols.get(m as usize)?[..])),
        );
        if origin >= FIRST_LIAR {
            payload.resize(next().unwrap_or(0) as usize, 0);
            let noise = next().unwrap_or(0) as u8;
            payload.iter_mut().for_each(|byte| *byte ^= noise);
        }
        let added = decoder.add(origin, &members, &payload);
        assert!(added.is_ok() || origin >= FIRST_LIAR || members.is_empty());
        peel(&mut decoder, &symbols);
    }

    let unlock = decoder.unlock(|index| index % 3 != 0);
    for &index in &unlock.ask {
        assert!(index % 3 != 0 && index < count);
        decoder.add(0, &[index], &symbols[index as usize]).unwrap();
    }
    // The plan counts on every codeword, so it holds only if none turns out to be false.
    if peel(&mut decoder, &symbols) {
        assert!((0..count).filter(|&index| !decoder.is_known(index)).eq(unlock.stuck));
    }
    for (index, expected) in (0..).zip(&symbols) {
        assert!(decoder.symbol(index).is_none_or(|symbol| symbol == expected));
    }
}

/// Whether it went without a rejection.
fn peel(decoder: &mut Decoder, symbols: &[Vec<u8>]) -> bool {
    let check = |index: u32, padded: &[u8]| {
        let symbol = &symbols[index as usize];
        padded.strip_prefix(&symbol[..])?.iter().all(|&byte| byte == 0).then_some(symbol.len())
    };
    let mut clean = true;
    while let Err(rejected) = decoder.peel(check) {
        assert!(rejected.origin >= FIRST_LIAR, "an honest source was blamed");
        clean = false;
    }
    clean
}

pub(crate) fn seeds() -> Vec<Vec<u8>> {
    vec![
        vec![3, 0, 2, 0, 1, 1, 2, 1, 2, 0, 1, 2],
        vec![9, 0, 3, 1, 4, 7, 5, 1, 4, 8, 1, 1, 2, 1, 7],
    ]
}
