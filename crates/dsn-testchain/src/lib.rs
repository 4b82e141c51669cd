//! Seeded regtest chains with signed transactions.
