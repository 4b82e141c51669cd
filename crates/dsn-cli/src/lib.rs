//! Peer-to-peer storage for Bitcoin's history.
