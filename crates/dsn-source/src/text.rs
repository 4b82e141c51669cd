//! Text and hex as editors and shells save them.

const BYTE_ORDER_MARK: char = '\u{feff}';
/// Ctrl-Z, which `copy` on Windows appends when it joins files.
const END_OF_FILE: char = '\u{1a}';

/// Why bytes are not text, or text is not hex.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum TextError {
    /// The bytes are in no Unicode encoding.
    #[error("line {line} is not valid {encoding}; save the file as UTF-8")]
    Encoding {
        /// The encoding that the start of the file suggests.
        encoding: &'static str,
        /// Counted from 1.
        line: usize,
    },
    /// A character is neither a hex digit nor white space.
    #[error("{found:?} at line {line}, column {column} is not a hex digit")]
    NotHex {
        /// The character.
        found: char,
        /// Counted from 1.
        line: usize,
        /// Counted from 1, in characters.
        column: usize,
    },
    /// The digits do not make whole bytes.
    #[error("the number of hex digits is odd, so the text was probably cut short")]
    OddLength,
}

/// Decodes UTF-8, or UTF-16 of either byte order, and drops the byte-order mark.
///
/// UTF-16 without a mark is recognised if it starts with an ASCII character.
///
/// # Errors
///
/// For any other encoding: a legacy code page is never guessed.
pub fn decode_text(bytes: &[u8]) -> Result<String, TextError> {
    let text = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => return Err(bad("UTF-8 or UTF-16", "")),
        [0xff, 0xfe, ..] | [1..0x80, 0, ..] => utf16(bytes, u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, 1..0x80, ..] => utf16(bytes, u16::from_be_bytes)?,
        _ => match bytes.utf8_chunks().next() {
            Some(chunk) if !chunk.invalid().is_empty() => return Err(bad("UTF-8", chunk.valid())),
            chunk => chunk.map_or("", |chunk| chunk.valid()).to_owned(),
        },
    };
    Ok(text.trim_start_matches(BYTE_ORDER_MARK).trim_end_matches(END_OF_FILE).to_owned())
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, TextError> {
    let (pairs, rest) = bytes.as_chunks();
    let mut text = String::with_capacity(pairs.len());
    for decoded in char::decode_utf16(pairs.iter().copied().map(unit)) {
        text.push(decoded.map_err(|_| bad("UTF-16", &text))?);
    }
    if rest.is_empty() { Ok(text) } else { Err(bad("UTF-16", &text)) }
}

fn bad(encoding: &'static str, valid_prefix: &str) -> TextError {
    TextError::Encoding { encoding, line: valid_prefix.matches('\n').count() + 1 }
}

/// Decodes hex in either case and any encoding that [`decode_text`] takes. White space may stand
/// anywhere, and a line may be in double quotes or start with `0x`.
///
/// # Errors
///
/// Names the first character that does not belong.
pub fn decode_hex(bytes: &[u8]) -> Result<Vec<u8>, TextError> {
    let text = decode_text(bytes)?;
    let mut decoded = Vec::with_capacity(text.len() / 2);
    let mut high = None;
    // Joining files leaves their byte-order marks in the middle.
    let blank = |c: char| c.is_whitespace() || c == BYTE_ORDER_MARK;
    for (index, line) in text.lines().enumerate() {
        let digits = line.trim_start_matches(|c| blank(c) || c == '"');
        let digits = digits.strip_prefix("0x").unwrap_or(digits);
        let indent = line[..line.len() - digits.len()].chars().count();
        let digits = digits.trim_end_matches(|c| blank(c) || c == '"');
        for (column, found) in digits.chars().enumerate().filter(|&(_, c)| !blank(c)) {
            let Some(digit) = found.to_digit(16) else {
                let (line, column) = (index + 1, indent + column + 1);
                return Err(TextError::NotHex { found, line, column });
            };
            match high.take() {
                Some(high) => decoded.push((high << 4 | digit) as u8),
                None => high = Some(digit),
            }
        }
    }
    if high.is_some() { Err(TextError::OddLength) } else { Ok(decoded) }
}

/// Whether a file that starts like this is text. Blocks and records have zeros in their first
/// bytes, and UTF-16 has a zero in at most every other one.
pub(crate) fn looks_like_text(head: &[u8]) -> bool {
    let control = |byte: &u8| matches!(byte, 1..=8 | 14..=25 | 27..=31);
    !head.is_empty() && !head.iter().any(control) && !head.windows(4).any(|run| run == [0; 4])
}
