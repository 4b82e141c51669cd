//! What people hand over by mistake, so that an error can name it.

use bitcoin::Address;

use crate::raw::{HEADER_BYTES, block_len};
use crate::text::{decode_hex, decode_text};

const PSBT: &str = "a PSBT; sign it, and `bitcoin-cli finalizepsbt` gives the transaction";
const PACKED: &str = "compressed; unpack it first";
const WALLET: &str = "a database, such as a wallet; `dsn rescan` finds a wallet's old coins";

/// Bytes that stand at an offset in every file of a kind.
const SIGNATURES: &[(usize, &[u8], &str)] = &[
    (0, b"psbt\xff", PSBT),
    (0, b"\x1f\x8b\x08", PACKED),
    (0, b"PK\x03\x04", PACKED),
    (0, b"BZh", PACKED),
    (0, b"\xfd7zXZ\0", PACKED),
    (0, b"7z\xbc\xaf\x27\x1c", PACKED),
    (0, b"\x28\xb5\x2f\xfd", PACKED),
    (257, b"ustar", "a tar archive; unpack it first"),
    (0, b"utxo\xff", "a UTXO snapshot, which is for `bitcoin-cli loadtxoutset`"),
    (0, b"SQLite format 3\0", WALLET),
    (12, b"\x62\x31\x05\0", WALLET),
];

/// What `bytes` are, or start, if they are something that a user may take for blocks or for a
/// transaction. The words follow "this is", and repeat none of the input, which may be a secret.
pub fn recognise(bytes: &[u8]) -> Option<&'static str> {
    binary(bytes).or_else(|| match decode_hex(bytes) {
        Ok(decoded) => binary(&decoded),
        Err(_) => text(decode_text(bytes).ok()?.trim().trim_matches('"')),
    })
}

fn binary(bytes: &[u8]) -> Option<&'static str> {
    let has = |at: usize, mark| bytes.get(at..).is_some_and(|rest| rest.starts_with(mark));
    if let Some((.., what)) = SIGNATURES.iter().find(|(at, mark, _)| has(*at, mark)) {
        Some(what)
    } else if dsn_chain::txid(bytes).is_some() {
        Some("a transaction, which `dsn check` and `dsn send` take")
    } else if block_len(bytes) == Some(bytes.len()) {
        Some("a block, which `dsn import` takes")
    } else if bytes.len() == HEADER_BYTES && crate::raw::proven_header(bytes).is_some() {
        Some("only a header; `bitcoin-cli getblock HASH 0` prints the block")
    } else {
        // A hash is hardly ever all printable, and 32 characters of other text always are.
        (bytes.len() == 32 && !bytes.is_ascii())
            .then_some("only a hash; `dsn recover` and `dsn tx` fetch what it names")
    }
}

fn text(text: &str) -> Option<&'static str> {
    let starts = |marks: &[&str]| marks.iter().any(|mark| text.starts_with(mark));
    let is_base64 = |c: char| c.is_ascii_alphanumeric() || "+/=\r\n".contains(c);
    Some(if starts(&["cHNidP"]) {
        PSBT
    } else if starts(&["{", "["]) {
        "JSON; give a transaction's `hex` field, or a block as `bitcoin-cli getblock HASH 0` prints it"
    } else if starts(&["<"]) {
        "a web page; download the raw file instead"
    } else if starts(&["version https://git-lfs"]) {
        "a Git LFS pointer; run `git lfs pull`"
    } else if starts(&["http://", "https://"]) {
        "a URL; download it, and give the file"
    } else if starts(&["error code:", "error: "]) {
        "an error message from the command that made it"
    } else if starts(&["bitcoin:"]) || text.parse::<Address<_>>().is_ok() {
        "an address; a wallet makes the transaction that pays it"
    } else if starts(&["AQAAA", "AgAAA", "AwAAA"]) && text.chars().all(is_base64) {
        "base64; decode it, or give hex"
    } else {
        return None;
    })
}
