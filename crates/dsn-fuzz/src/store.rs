//! A data directory with edited files.

use std::fs;
use std::sync::LazyLock;

use dsn_chain::{Block, Share};
use dsn_policy::SectorSet;
use dsn_store::{Store, StoreError};

use crate::sample::{CHAIN, NETWORK, scratch};

const FILES: [&str; 7] = [
    "shares/00000.dat",
    "shares/00000.idx",
    "small/00000.dat",
    "small/00000.idx",
    "headers.log",
    "snapshots/pool.dat",
    "store.meta",
];
/// A fixed salt makes a finding repeat, and lets the target forge checksums.
const SALT: u32 = 0x5a17;
/// The flag in the length of a record's body.
const COMPRESSED: u32 = 1 << 31;

static ORIGINAL: LazyLock<[Vec<u8>; 7]> = LazyLock::new(|| {
    let dir = scratch();
    let salt = u64::from(SALT).to_le_bytes();
    let mut meta = [&b"DSNSTORE\x01\0\0\0"[..], &NETWORK.magic(), &salt, &[0; 37]].concat();
    meta.extend(crc32fast::hash(&meta).to_le_bytes());
    fs::write(dir.path().join("store.meta"), meta.repeat(2)).unwrap();

    let store = Store::open(dir.path(), NETWORK, None).unwrap();
    CHAIN[..3].iter().for_each(|block| put(&store, block));
    store.write_snapshot("pool", |out| out.write_all(b"coins")).unwrap();
    drop(store);
    FILES.map(|name| fs::read(dir.path().join(name)).unwrap())
});

fn share(block: &Block) -> (SectorSet, Share) {
    (SectorSet::ALL, block.share(|_| true, true))
}

fn put(store: &Store, block: &Block) {
    store.append_headers(&[block.header()]).unwrap();
    store.put_block(block.id(), block.bytes()).unwrap();
    let (sectors, share) = share(block);
    store.put_share(block.id(), sectors, &share).unwrap();
}

/// The first byte says whether checksums are forged afterwards. Then come edits of four bytes:
/// the file and the kind of edit, a position, and a value.
pub(crate) fn run(input: &[u8]) {
    let Some((forge, edits)) = input.split_first() else { return };
    let (forged, mut files) = (forge & 1 == 1, ORIGINAL.clone());
    for &[what, low, high, value] in edits.as_chunks().0.iter().take(32) {
        let file = &mut files[usize::from(what % 8) % FILES.len()];
        let at = usize::from(u16::from_le_bytes([low, high])) % (file.len() + 1);
        let end = file.len().min(at + usize::from(value));
        match what / 8 % 8 {
            0 => file.truncate(at),
            1 => file.extend_from_within(at..end),
            2 => file[at..end].fill(0),
            3 => drop(file.drain(at..end)),
            _ => file.get_mut(at).into_iter().for_each(|byte| *byte = value),
        }
    }
    if forged {
        [0, 2].into_iter().for_each(|data| forge_first_record(&mut files[data]));
        [1, 3].into_iter().for_each(|index| forge_checksum(&mut files[index]));
    }

    let dir = scratch();
    for (path, bytes) in FILES.map(|name| dir.path().join(name)).iter().zip(files) {
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, bytes).unwrap();
    }
    match Store::open(dir.path(), NETWORK, None) {
        Ok(store) => exercise(&store, forged),
        Err(StoreError::Unusable { .. } | StoreError::NewerFormat { .. }) => {}
        Err(error) => panic!("{error}"),
    }
}

fn exercise(store: &Store, forged: bool) {
    store.read_headers(|header| assert!(CHAIN[..3].iter().any(|b| b.header() == header))).unwrap();
    for block in &CHAIN[..3] {
        let whole = store.block(block.id()).ok().flatten();
        assert!(forged || whole.is_none_or(|bytes| bytes == block.bytes()));
        let found = store.share(block.id()).ok().flatten();
        assert!(forged || found.is_none_or(|found| found == share(block)));
    }
    store.verify(drop).unwrap();

    // Whatever was there, it now takes new records and is clean.
    put(store, &CHAIN[0]);
    assert_eq!(store.verify(drop).unwrap().damaged, []);
    assert_eq!(store.share(CHAIN[0].id()).unwrap(), Some(share(&CHAIN[0])));
}

fn checksum(bytes: &[u8]) -> [u8; 4] {
    let mut hasher = crc32fast::Hasher::new_with_initial(SALT);
    hasher.update(bytes);
    hasher.finalize().to_le_bytes()
}

fn forge_checksum(bytes: &mut [u8]) {
    if let Some((body, last)) = bytes.split_last_chunk_mut() {
        *last = checksum(body);
    }
}

fn forge_first_record(file: &mut [u8]) {
    let Some((head, rest)) = file.split_first_chunk_mut::<48>() else { return };
    let len = (u32::from_le_bytes(head.as_chunks().0[9]) & !COMPRESSED) as usize;
    head[40..44].copy_from_slice(&checksum(&rest[..len.next_multiple_of(8).min(rest.len())]));
    forge_checksum(head);
}

pub(crate) fn seeds() -> Vec<Vec<u8>> {
    let edits = (0..40).step_by(3).map(|what| [what, 52, 0, 9]);
    edits.flat_map(|edit| [0, 1].map(|forge| [&[forge], &edit[..]].concat())).collect()
}
