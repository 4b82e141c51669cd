//! The XOR kernel, with the vector width chosen at run time.

/// XORs `source` into the start of `target`, as far as the shorter one goes.
#[inline]
pub(crate) fn xor_into(target: &mut [u8], source: &[u8]) {
    #[cfg(target_arch = "x86_64")]
    if std::arch::is_x86_feature_detected!("avx2") {
        #[allow(unsafe_code, reason = "calls a function compiled for a CPU feature")]
        // SAFETY: `xor_avx2` is safe code whose one requirement, AVX2, was detected just above.
        return unsafe { xor_avx2(target, source) };
    }
    xor_lanes(target, source);
}

#[cfg(target_arch = "x86_64")]
#[target_feature(enable = "avx2")]
fn xor_avx2(target: &mut [u8], source: &[u8]) {
    xor_lanes(target, source);
}

const LANE: usize = 32;

/// Works in fixed lanes, which the compiler turns into the widest vectors that its caller may use.
///
/// Transactions are a few hundred bytes of any length, so a byte loop over the tail would cost as
/// much as the body. The last lane instead overlaps the one before: it is computed first, from the
/// untouched bytes, and stored last.
#[inline(always)]
fn xor_lanes(target: &mut [u8], source: &[u8]) {
    let len = target.len().min(source.len());
    let (target, source) = (&mut target[..len], &source[..len]);
    let (Some(target_end), Some(source_end)) = (target.last_chunk(), source.last_chunk()) else {
        return xor_bytes(target, source);
    };
    let end = xor_lane(target_end, source_end);
    for (target, source) in target.as_chunks_mut().0.iter_mut().zip(source.as_chunks().0) {
        *target = xor_lane(target, source);
    }
    target[len - LANE..].copy_from_slice(&end);
}

#[inline(always)]
fn xor_lane(a: &[u8; LANE], b: &[u8; LANE]) -> [u8; LANE] {
    let mut lane = *a;
    xor_bytes(&mut lane, b);
    lane
}

#[inline(always)]
fn xor_bytes(target: &mut [u8], source: &[u8]) {
    for (target, source) in target.iter_mut().zip(source) {
        *target ^= source;
    }
}

#[cfg(test)]
mod tests {
    use rand::{Rng, SeedableRng, rngs::SmallRng};

    use super::*;

    #[test]
    fn vector_paths_match_the_plain_one_at_every_length_and_alignment() {
        let mut rng = SmallRng::seed_from_u64(1);
        let (mut original, mut source) = ([0; 340], [0; 340]);
        rng.fill_bytes(&mut original);
        rng.fill_bytes(&mut source);
        for len in 0..300 {
            for offset in 0..=LANE {
                let source = &source[LANE - offset..][..len];
                let mut expected = original;
                (0..len).for_each(|i| expected[offset + i] ^= source[i]);
                for kernel in [xor_into, xor_lanes] {
                    let mut target = original;
                    kernel(&mut target[offset..], source);
                    assert_eq!(target, expected, "length {len} at offset {offset}");
                }
            }
        }
    }
}
