//! Seeded key streams.

use rand::{Rng, SeedableRng, rngs::SmallRng};

/// Ranks from 0, drawn with probability proportional to `1 / (rank + 1)^0.99`.
pub struct Zipf(Vec<f64>);

impl Zipf {
    pub fn new(keys: usize) -> Self {
        let add = |sum: &mut f64, rank: usize| {
            *sum += (rank as f64).powf(-0.99);
            Some(*sum)
        };
        Self((1..=keys).scan(0.0, add).collect())
    }

    pub fn ranks(&self, seed: u64, count: usize) -> Vec<u32> {
        let (mut random, total) = (SmallRng::seed_from_u64(seed), self.0[self.0.len() - 1]);
        let draw = |_| {
            let point = random.random::<f64>() * total;
            self.0.partition_point(|&sum| sum < point) as u32
        };
        (0..count).map(draw).collect()
    }
}

/// A distinct key for each rank, with no order to exploit.
#[inline]
pub fn key(rank: u32) -> u64 {
    (u64::from(rank) + 1).wrapping_mul(0x2545_f491_4f6c_dd1d)
}
