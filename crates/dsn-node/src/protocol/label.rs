//! The name that an operator gives a node, so that friends can tell whose it is.

use std::{fmt, str::FromStr};

use crate::limits::LABEL_CHARS;

/// A node's name. It is safe to print, and proves nothing: anyone can take any name.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Label(String);

/// Text that cannot be a node's name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("a name has 1 to {LABEL_CHARS} letters, digits, spaces or punctuation marks")]
#[non_exhaustive]
pub struct LabelError;

/// Letters of any script with their accents, and nothing that steers a terminal or reorders a line.
fn is_allowed(c: char) -> bool {
    c.is_alphanumeric()
        || c.is_ascii_graphic()
        || matches!(c, ' ' | '\u{2019}' | '\u{300}'..='\u{36f}')
}

impl Label {
    /// What is kept of a peer's name. A later release may allow more, so nothing is refused.
    pub(crate) fn from_peer(bytes: &[u8]) -> Option<Self> {
        let text = String::from_utf8_lossy(bytes);
        let kept = text.chars().take(LABEL_CHARS).map(|c| if is_allowed(c) { c } else { '?' });
        kept.collect::<String>().parse().ok()
    }
}

impl FromStr for Label {
    type Err = LabelError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let text = text.trim();
        let fits = (1..=LABEL_CHARS).contains(&text.chars().count());
        (fits && text.chars().all(is_allowed)).then(|| Self(text.into())).ok_or(LabelError)
    }
}

impl fmt::Display for Label {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_operators_name_is_refused_where_a_peers_is_made_safe() {
        assert_eq!(
            " Jos\u{e9}\u{2019}s \u{5bb6} ".parse::<Label>().unwrap().0,
            "Jos\u{e9}\u{2019}s \u{5bb6}"
        );
        let long = "x".repeat(1 << 20);
        for (text, kept) in
            [("a\u{1b}[2J\nb", "a?[2J?b"), ("a\u{202e}b", "a?b"), (&long, &long[..32])]
        {
            assert_eq!(text.parse::<Label>(), Err(LabelError));
            assert_eq!(Label::from_peer(text.as_bytes()).unwrap().0, kept);
        }
        assert_eq!(Label::from_peer(b"\xff").unwrap().0, "?");
        assert_eq!(Label::from_peer(b"  "), None);
    }
}
