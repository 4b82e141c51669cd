//! The checksum of an output descriptor (BIP 380).

const ALPHABET: &str = "0123456789()[],'/*abcdefgh@:$%{}\
    IJKLMNOPQRSTUVWXYZ&+-.;<=>?!^_|~\
    ijklmnopqrstuvwxyzABCDEFGH`#\"\\ ";
const BECH32: &[u8; 32] = b"qpzry9x8gf2tvdw0s3jn54khce6mua7l";
const GENERATOR: [u64; 5] =
    [0xf5_dee5_1989, 0xa9_fdca_3312, 0x1b_ab10_e32d, 0x37_06b1_677a, 0x64_4d62_6ffd];

/// Appends `#` and the checksum. The alphabet is all of printable ASCII.
pub(super) fn with_checksum(mut descriptor: String) -> String {
    let positions: Vec<u64> =
        descriptor.chars().map(|c| ALPHABET.find(c).unwrap_or_default() as u64).collect();
    let mut state = 1;
    for group in positions.chunks(3) {
        state = group.iter().fold(state, |state, position| absorb(state, position % 32));
        if let Some(rows) = group.iter().map(|position| position / 32).reduce(|a, b| a * 3 + b) {
            state = absorb(state, rows);
        }
    }
    let checksum = [0; 8].into_iter().fold(state, absorb) ^ 1;
    descriptor.push('#');
    descriptor
        .extend((0..8).rev().map(|i| char::from(BECH32[(checksum >> (5 * i)) as usize % 32])));
    descriptor
}

fn absorb(state: u64, symbol: u64) -> u64 {
    let shifted = ((state & 0x7_ffff_ffff) << 5) ^ symbol;
    let carried = (35..).zip(GENERATOR).filter(|(bit, _)| (state >> bit) & 1 == 1);
    carried.fold(shifted, |state, (_, term)| state ^ term)
}

#[cfg(test)]
mod tests {
    #[test]
    fn matches_the_vector_of_bip_380() {
        assert_eq!(super::with_checksum("raw(deadbeef)".into()), "raw(deadbeef)#89f8spxm");
    }
}
