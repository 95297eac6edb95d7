//! The adaptive policy's settings, raced on a sample of the live keys.

use super::event::{ALL_KEYS, Event};
use super::shadow::{Shadow, threshold_for};
use crate::policy::{PolicySettings, Tuning};

/// Entries in each shadow. With fewer than the least, a race would be noise.
const MOST_ENTRIES: f64 = 512.0;
const LEAST_ENTRIES: f64 = 12.0;
/// Bounds what the race adds to an operation on a small cache.
const MOST_RATE: f64 = 1.0 / 16.0;
/// All shadows together take about this for each sampled entry.
const BYTES_PER_ENTRY: f64 = 56.0 * Tuning::COUNT as f64;
/// The scores are compared four times in each turnover of the cache, and then keep this much. So the
/// last eight turnovers or so decide.
const KEPT: f64 = 0.97;

pub(crate) struct Race {
    /// Each setting's shadow and its recent misses.
    runners: [(Shadow, f64); Tuning::COUNT],
    leader: Tuning,
    /// The leader's misses since the last comparison.
    misses: usize,
}

impl Race {
    /// The share of keys to sample for a cache of `entries`, if it is worth a race. The shadows may
    /// take `spare_bytes`.
    pub(crate) fn rate(entries: f64, spare_bytes: f64) -> Option<f64> {
        let sampled = MOST_ENTRIES.min(entries * MOST_RATE).min(spare_bytes / BYTES_PER_ENTRY);
        (sampled >= LEAST_ENTRIES).then_some((sampled / entries).max(1.0 / ALL_KEYS as f64))
    }

    pub(crate) fn new(policy: PolicySettings) -> Self {
        let runner = |setting: usize| {
            let mut shadow = Shadow::new(policy);
            shadow.tune(Tuning(setting as u8));
            (shadow, 0.0)
        };
        Self { runners: std::array::from_fn(runner), leader: Tuning::default(), misses: 0 }
    }

    pub(crate) fn leader(&self) -> Tuning {
        self.leader
    }

    pub(crate) fn threshold(&self) -> u64 {
        self.runners[0].0.threshold()
    }

    /// Makes the shadows stand for a cache of `size`.
    pub(crate) fn follow(&mut self, size: u64, rate: f64) {
        // Their own count corrects a mean entry that the sample does not share.
        let crowding = (self.runners[0].0.len() as f64 / (2.0 * MOST_ENTRIES)).max(1.0);
        let threshold = threshold_for(rate / crowding, self.threshold());
        self.runners.iter_mut().for_each(|(shadow, _)| shadow.aim(size, threshold));
    }

    #[inline]
    pub(crate) fn replay(&mut self, event: Event) {
        let leader = usize::from(self.leader.0);
        for (setting, (shadow, misses)) in self.runners.iter_mut().enumerate() {
            if shadow.replay(event) {
                *misses += 1.0;
                self.misses += usize::from(setting == leader);
            }
        }
        if self.misses >= (self.runners[leader].0.len() / 4).max(16) {
            let fewer = |best: usize, next: usize| {
                if self.runners[next].1 < self.runners[best].1 { next } else { best }
            };
            (self.leader, self.misses) = (Tuning((0..Tuning::COUNT).fold(leader, fewer) as u8), 0);
            self.runners.iter_mut().for_each(|(_, misses)| *misses *= KEPT);
        }
    }
}
