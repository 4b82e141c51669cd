//! Bitcoin blocks from files and from Bitcoin Core.
