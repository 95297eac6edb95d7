//! How many real bytes stand behind each byte that a cache reports.
//!
//! With a weigher that reports an eighth of the truth, every correction would be eight times too
//! strong, and the cache would swing between full and empty.

/// A weigher within this factor of the truth is taken at its word.
const TOLERANCE: f64 = 1.25;
const WIDEST: f64 = 64.0;

#[derive(Clone, Copy, Debug)]
pub(super) struct Scale {
    factor: f64,
    /// Decaying totals of what evictions claimed to free, and really freed.
    claimed: f64,
    freed: f64,
    is_measured: bool,
}

impl Default for Scale {
    fn default() -> Self {
        Self { factor: 1.0, claimed: 0.0, freed: 0.0, is_measured: false }
    }
}

impl Scale {
    pub(super) fn real(self, reported: u64) -> u64 {
        if self.factor == 1.0 { reported } else { (reported as f64 * self.factor) as u64 }
    }

    pub(super) fn reported(self, real: u64) -> u64 {
        if self.factor == 1.0 { real } else { (real as f64 / self.factor).round() as u64 }
    }

    pub(super) fn factor(self) -> f64 {
        self.factor
    }

    pub(super) fn is_measured(self) -> bool {
        self.is_measured
    }

    /// Values that someone else still holds, or that are not on the heap, tell us nothing.
    pub(super) fn is_telling(claimed: u64, freed: u64) -> bool {
        claimed > 0 && freed as f64 * WIDEST >= claimed as f64
    }

    /// Learns from one eviction. Evidence fades over about `memory` real bytes.
    pub(super) fn learn(&mut self, claimed: u64, freed: u64, memory: u64) {
        if !Self::is_telling(claimed, freed) {
            return;
        }
        let (claimed, freed) = (claimed as f64, freed as f64);
        let kept = memory as f64 / (memory as f64 + freed);
        self.claimed = self.claimed * kept + claimed;
        self.freed = self.freed * kept + freed;
        // One entry, or one table that shrank, says little.
        self.is_measured |= self.freed.max(self.claimed) * 32.0 >= memory as f64;
        if !self.is_measured {
            return;
        }
        let factor = (self.freed / self.claimed).min(WIDEST);
        if (1.0 / TOLERANCE..=TOLERANCE).contains(&factor) {
            self.factor = 1.0;
        } else if !(0.98..=1.02).contains(&(factor / self.factor)) {
            self.factor = factor;
        }
    }

    /// Applies the one thing known without evicting: a cache is no larger than the process.
    pub(super) fn bound(&mut self, reported: u64, process: u64) {
        let most = process as f64 / reported as f64;
        if most * if self.factor == 1.0 { TOLERANCE } else { 1.02 } < self.factor {
            self.factor = most.max(1.0 / WIDEST);
        }
    }
}
