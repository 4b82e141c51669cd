//! Tests that run many nodes in one process, over real sockets.

mod harness;
mod joining;
mod paper;
mod sources;
