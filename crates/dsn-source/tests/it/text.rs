//! Text as editors save it.

use dsn_source::{TextError, decode_hex, decode_text};

fn encodings(text: &str) -> Vec<Vec<u8>> {
    let marked = format!("\u{feff}{text}");
    let each = |text: &str| {
        let utf16 = |unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect();
        [text.as_bytes().to_vec(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)]
    };
    [each(text), each(&marked)].concat()
}

#[test]
fn every_unicode_encoding_gives_the_same_text() {
    for text in ["", "# Zoë's node 🦀\r\nfactor = 4\r\n"] {
        for bytes in encodings(text) {
            assert_eq!(decode_text(&bytes).unwrap(), text, "{bytes:x?}");
        }
    }
}

#[test]
fn other_encodings_are_refused_with_the_line() {
    let error = |bytes| decode_text(bytes).unwrap_err().to_string();
    assert_eq!(error(b"a\n# Zo\xeb\n"), "line 2 is not valid UTF-8; save the file as UTF-8");
    assert!(error(b"\xff\xfea\0\n\0\0\xd8a\0").starts_with("line 2 is not valid UTF-16"));
    assert!(error(b"\xff\xfea\0b").starts_with("line 1 is not valid UTF-16"));
    assert!(error(b"\xff\xfe\0\0a\0\0\0").ends_with("save the file as UTF-8"));
}

#[test]
fn hex_may_be_laid_out_in_any_way() {
    for text in [
        "00abcdef",
        "00ABcdEF\r\n",
        " 00 a\nb\tcd\u{a0}ef\r\n\r\n\u{1a}",
        "\"00abcdef\"\n",
        "0x00ab\n\u{feff}0xcdef",
    ] {
        for bytes in encodings(text) {
            assert_eq!(decode_hex(&bytes).unwrap(), [0, 0xab, 0xcd, 0xef], "{text:?}");
        }
    }
}

#[test]
fn bad_hex_is_pinpointed() {
    let not_hex = TextError::NotHex { found: 'O', line: 2, column: 5 };
    assert_eq!(decode_hex(b"00\n  abOd"), Err(not_hex));
    assert_eq!(decode_hex(b"00a"), Err(TextError::OddLength));
}
