//! Bitcoin's rules for a downsampled node: headers, bodies, manifests and transactions.
