//! Tests of the codec through its public interface.

mod decoder;
mod parity;
mod soliton;
