//! Evictions on purpose, to test that callers cope with any entry being gone.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// A seeded sequence of yes and no. The n-th draw depends on the seed alone, not on keys or hashes.
#[derive(Debug)]
pub(crate) struct Injection {
    probability: f64,
    state: AtomicU64,
}

impl Injection {
    pub(crate) fn new(probability: f64, seed: u64) -> Option<Self> {
        (probability > 0.0).then(|| Self { probability, state: seed.into() })
    }

    /// One step of SplitMix64.
    pub(crate) fn strikes(&self) -> bool {
        const STEP: u64 = 0x9e37_79b9_7f4a_7c15;
        let mut bits = self.state.fetch_add(STEP, Relaxed).wrapping_add(STEP);
        bits = (bits ^ bits >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        bits = (bits ^ bits >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
        let uniform = ((bits ^ bits >> 31) >> 11) as f64 / (1u64 << 53) as f64;
        uniform < self.probability
    }
}
