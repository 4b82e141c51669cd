//! Soliton distributions, XOR codewords and a peeling decoder.
