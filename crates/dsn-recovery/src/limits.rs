//! The limits that both sides of the protocol rely on.

/// The longest request. A transport should refuse a longer one before reading it.
pub const MAX_REQUEST_BYTES: usize = 256 << 10;

/// The longest response. A transport should refuse a longer one before reading it.
///
/// Any single answer fits: a whole block, or all its transactions with their tags.
pub const MAX_RESPONSE_BYTES: usize = 5 << 20;

/// The most queries in a request, and so the most answers in a response.
pub(crate) const MAX_QUERIES: usize = 1024;

/// The most codewords in a wave over so many transactions. The top-up is cheaper than the rest.
pub(crate) fn wave_size(transactions: usize) -> usize {
    transactions * 9 / 10
}

/// The most that the degrees of `codewords` codewords over `indices` transactions may add up to.
///
/// The robust soliton's mean stays below 25 for any block, but one draw can be as high as K.
pub(crate) fn max_edges(codewords: usize, indices: usize) -> usize {
    32 * codewords + indices
}
