//! Seeded key streams.

use rand::{Rng, SeedableRng, rngs::SmallRng};

/// Ranks from 0, drawn with probability proportional to `1 / (rank + 1)^skew`.
pub struct Zipf(rand_distr::Zipf<f64>);

impl Zipf {
    pub fn new(keys: usize) -> Self {
        Self::with_skew(keys, 0.99)
    }

    pub fn with_skew(keys: usize, skew: f64) -> Self {
        Self(rand_distr::Zipf::new(keys as f64, skew).unwrap())
    }

    pub fn ranks(&self, seed: u64, count: usize) -> Vec<u32> {
        let ranks = SmallRng::seed_from_u64(seed).sample_iter(self.0);
        ranks.take(count).map(|rank| rank as u32 - 1).collect()
    }
}

/// A distinct key for each rank, with no order to exploit.
#[inline]
pub fn key(rank: u32) -> u64 {
    (u64::from(rank) + 1).wrapping_mul(0x2545_f491_4f6c_dd1d)
}
