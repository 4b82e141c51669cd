//! A downsampled Bitcoin node on libp2p.
