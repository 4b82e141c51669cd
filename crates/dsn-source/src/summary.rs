//! What an import did.

use std::fmt::Display;

const MAX_NOTES: usize = 50;

/// What an import did. A block counts once, however many copies the files hold.
///
/// Blocks that were found but neither added nor skipped were not wanted.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Summary {
    /// Blocks whose header is in the files.
    pub found: u64,
    /// Blocks that were checked and handed over.
    pub added: u64,
    /// The size of those.
    pub bytes: u64,
    /// Blocks with no good copy, with a refused header, or with no link to the chain.
    pub skipped: u64,
    /// What was passed over and why: at most 50 lines, and a count of the rest.
    pub notes: Vec<String>,
}

/// A bounded list of remarks for the user.
#[derive(Debug, Default)]
pub(crate) struct Notes {
    lines: Vec<String>,
    dropped: u64,
}

impl Notes {
    pub(crate) fn push(&mut self, note: impl Display) {
        if self.lines.len() < MAX_NOTES {
            self.lines.push(note.to_string());
        } else {
            self.dropped += 1;
        }
    }

    /// Adds a note that matters more than those before it.
    pub(crate) fn push_first(&mut self, note: impl Display) {
        self.lines.insert(0, note.to_string());
        if self.lines.len() > MAX_NOTES {
            self.lines.pop();
            self.dropped += 1;
        }
    }

    pub(crate) fn into_lines(mut self) -> Vec<String> {
        if self.dropped > 0 {
            self.lines.push(format!("and {} more", self.dropped));
        }
        self.lines
    }
}
