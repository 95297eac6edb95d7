//! A miss-ratio curve, from a shadow at each of a ladder of sizes.
//!
//! The sizes are fixed powers of √2. As the cache is resized, shadows drop off one end of the
//! ladder, and copies of the last one are added at the other, so that none starts cold.

use std::collections::VecDeque;

use super::event::{ALL_KEYS, Event};
use super::shadow::{Shadow, threshold_for};
use crate::policy::{PolicySettings, Tuning};

/// The entries in the shadow of the cache's own size. Smaller sizes share its sample, which bounds
/// the time that a lookup costs.
const ENTRIES_AT_OWN_SIZE: f64 = 512.0;
/// A cache of a few large values has all its keys sampled, whatever that costs.
const FEWEST_AT_OWN_SIZE: f64 = 128.0;
/// Larger sizes sample more thinly to stay near this, which bounds the memory.
const MOST_ENTRIES: f64 = 1024.0;
/// The past is not forgotten below this many sampled lookups, or a quiet cache's curve would be
/// noise.
const FEWEST_SAMPLES: f64 = 4096.0;

pub(crate) struct Curves {
    policy: PolicySettings,
    /// The largest share of keys to sample.
    most_rate: f64,
    /// Smallest first.
    rungs: VecDeque<Rung>,
    /// All lookups, sampled or not, fading as the misses do.
    lookups: f64,
}

#[derive(Clone)]
struct Rung {
    /// Its size is √2 to this power.
    power: i32,
    shadow: Shadow,
    /// Scaled up to all keys. Dividing by all lookups, not by the sampled ones, keeps the ratio
    /// right when a very hot key happens to be in the sample, or out of it.
    misses: f64,
}

impl Curves {
    pub(crate) fn new(policy: PolicySettings, most_rate: f64) -> Self {
        Self { policy, most_rate, rungs: VecDeque::new(), lookups: 0.0 }
    }

    pub(crate) fn threshold(&self) -> u64 {
        self.rungs.iter().map(|rung| rung.shadow.threshold()).max().unwrap_or(0)
    }

    /// Centres the ladder on a cache of `size` whose entries take `entry_bytes` on average.
    pub(crate) fn follow(&mut self, size: u64, entry_bytes: f64, tuning: Tuning) {
        let own = (size.max(64) as f64).log2() * 2.0;
        let (lowest, highest) = ((own - 8.0).floor() as i32, (own + 6.0).ceil() as i32);
        if self.rungs.is_empty() {
            self.rungs.push_back(Rung {
                power: lowest,
                shadow: Shadow::new(self.policy),
                misses: 0.0,
            });
        }
        while self.rungs[0].power > lowest {
            self.rungs.push_front(Rung { power: self.rungs[0].power - 1, ..self.rungs[0].clone() });
        }
        while let Some(top) = self.rungs.back().filter(|top| top.power < highest) {
            self.rungs.push_back(Rung { power: top.power + 1, ..top.clone() });
        }
        self.rungs.retain(|rung| (lowest..=highest).contains(&rung.power));

        let one_entry = entry_bytes / size.max(1) as f64;
        let rate =
            self.most_rate.clamp(FEWEST_AT_OWN_SIZE * one_entry, ENTRIES_AT_OWN_SIZE * one_entry);
        for Rung { power, shadow, .. } in &mut self.rungs {
            let size = (f64::from(*power) / 2.0).exp2();
            // Its own count corrects a mean entry that is not the mean at this size.
            let counted = shadow.len() as f64 * ALL_KEYS as f64 / shadow.threshold().max(1) as f64;
            let rate = rate.min(MOST_ENTRIES / counted.max(size / entry_bytes));
            shadow.aim(size as u64, threshold_for(rate, shadow.threshold()));
            shadow.tune(tuning);
        }
    }

    #[inline]
    pub(crate) fn replay(&mut self, event: Event) {
        for rung in &mut self.rungs {
            if rung.shadow.replay(event) {
                rung.misses += ALL_KEYS as f64 / rung.shadow.threshold() as f64;
            }
        }
    }

    pub(crate) fn clear(&mut self) {
        self.rungs.iter_mut().for_each(|rung| rung.shadow.clear());
    }

    /// Adds the lookups since the last call, and then keeps only `kept` of the past.
    pub(crate) fn advance(&mut self, lookups: u64, kept: f64) {
        self.lookups += lookups as f64;
        let samples = self.lookups * self.threshold() as f64 / ALL_KEYS as f64;
        let kept = kept.max(FEWEST_SAMPLES / samples.max(FEWEST_SAMPLES));
        self.lookups *= kept;
        self.rungs.iter_mut().for_each(|rung| rung.misses *= kept);
    }

    /// Sizes and miss ratios, or nothing before the first lookup.
    pub(crate) fn points(&self) -> Vec<(u64, f64)> {
        let rungs = self.rungs.iter().filter(|_| self.lookups > 0.0);
        rungs.map(|rung| (rung.shadow.size(), (rung.misses / self.lookups).min(1.0))).collect()
    }
}
