//! Reed-Solomon pieces and their root.

use dsn_codec::parity::{Pieces, Span, decode, encode, piece_len};
use rand::{RngExt, SeedableRng, rngs::SmallRng, seq::SliceRandom};
use sha2::{Digest, Sha256};

fn message(len: usize) -> Vec<u8> {
    (0..len).map(|i| ((i * i + i / 251) % 256) as u8).collect()
}

fn seats(factor: u16) -> impl Iterator<Item = Span> {
    (0..4 * factor).map(move |seat| Span::new(seat * (256 / factor), 256 / factor).unwrap())
}

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

/// Pieces stay on disk for good, and a node with another root is banned. So these never change.
/// The lengths give pieces below, at and above the 64 bytes that the code works on at once.
#[test]
fn the_pieces_are_pinned() {
    let vectors = [
        (513, "6a1eab4926d646598f9e0cdc1a787017716e2847040a87ceddf60bcb6ed1dd44", "e5497828"),
        (16_384, "0b5f8471442ba4e683fc0925dc9c8ba7860929179ab7d1c6c87241cc9980e2de", "ef57e4ea"),
        (16_385, "4178b754ad6ae0cb0a3f072aaa3dd5e9e512d5a7130236ea2a0577418d0a0e70", "f7fcecc1"),
        (1_700_001, "40996a14e34b17e4d9a05b3c1817bafba2e371b307737f6d4db1a22bf9345046", "929506a0"),
        (4_000_000, "3158c859ad1f67805ce4c39a5e1409b425a1b8e3bb76f5531050a86ed0e6929c", "fa4d55bd"),
    ];
    let found = vectors.map(|(len, ..)| {
        let (root, last) = encode(&message(len), Span::new(1023, 1));
        (len, hex(&root), hex(&last[0].data()[..4]))
    });
    assert_eq!(found, vectors.map(|(len, root, piece)| (len, root.to_owned(), piece.to_owned())));
}

#[test]
fn the_root_is_what_the_format_says() {
    let mut padded = message(5000);
    let (root, _) = encode(&padded, []);
    padded.resize(5120, 0);
    let pieces = reed_solomon_simd::encode(256, 1024, padded.chunks(20)).unwrap();
    let mut level: Vec<_> = pieces.iter().map(|piece| Sha256::digest(piece).to_vec()).collect();
    while level.len() > 1 {
        level = level.chunks(2).map(|two| Sha256::digest(two.concat()).to_vec()).collect();
    }
    assert_eq!(root[..], Sha256::digest([&5000u32.to_le_bytes()[..], &level[0]].concat())[..]);
}

#[test]
fn any_m_seats_rebuild_the_message_and_fewer_do_not() {
    for seed in 0..36 {
        println!("seed {seed}");
        let mut rng = SmallRng::seed_from_u64(seed);
        let (factor, message) = (1 << (seed % 9), message(rng.random_range(1..40_000)));
        let (root, mut held) = encode(&message, seats(factor));
        assert!(held.iter().all(|pieces| pieces.root() == root));
        held.shuffle(&mut rng);
        held.truncate(factor.into());
        assert_eq!(decode(&held), Some(message));
        // The same seat twice is no help.
        assert_eq!(decode(held[1..].iter().chain(&held[1..])), None);
    }
}

#[test]
fn narrowing_gives_what_encoding_would() {
    let message = message(3000);
    let wide = encode(&message, Span::new(192, 64)).1.remove(0);
    for narrow in encode(&message, [1, 4, 8, 256].into_iter().flat_map(seats)).1 {
        let within = narrow.span().numbers().all(|number| (192..256).contains(&number));
        assert_eq!(wide.narrow(narrow.span()), within.then_some(narrow));
    }
}

#[test]
fn every_change_gives_another_root_or_is_refused() {
    let (span, len) = (Span::new(8, 4).unwrap(), 3000);
    let (root, pieces) = encode(&message(len), [span]);
    let (data, branch) = (pieces[0].data().to_vec(), pieces[0].branch().to_vec());
    let root_of = |span, len, data: &[u8], branch: &[u8]| {
        Pieces::new(span, len, data.to_vec().into(), branch.to_vec().into()).map(|it| it.root())
    };
    assert_eq!(root_of(span, len, &data, &branch), Some(root));
    for at in 0..data.len() + branch.len() {
        let mut both = [&data[..], &branch].concat();
        both[at] ^= 1;
        let (data, branch) = both.split_at(data.len());
        assert_ne!(root_of(span, len, data, branch).unwrap(), root);
    }
    assert_ne!(root_of(Span::new(12, 4).unwrap(), len, &data, &branch).unwrap(), root);
    assert_eq!(piece_len(len + 1), piece_len(len));
    assert_ne!(root_of(span, len + 1, &data, &branch).unwrap(), root);
    for len in [0, len + 512, usize::MAX] {
        assert_eq!(root_of(span, len, &data, &branch), None);
    }
    assert_eq!(root_of(span, len, &data[2..], &branch), None);
    assert_eq!(root_of(span, len, &data, &branch[32..]), None);
}

#[test]
fn spans_cover_any_run_exactly() {
    for (start, end) in [(0, 1024), (1, 1023), (64, 128), (100, 700), (5, 5), (1000, 2000)] {
        let spans: Vec<_> = Span::cover(start..end).collect();
        assert!(spans.iter().flat_map(|span| span.numbers()).eq(start..end.min(1024)));
        assert!(spans.iter().all(|span| Span::new(span.first(), span.count()) == Some(*span)));
    }
    assert_eq!(Span::cover(0..1024).count(), 4);
    assert_eq!(
        [(2, 4), (0, 3), (0, 512), (1024, 1), (0, 0)].map(|(a, b)| Span::new(a, b)),
        [None; 5]
    );
}
