//! What a downsampled Bitcoin node keeps: window, placement, coverage and repair.
