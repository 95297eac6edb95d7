//! The control law: from a limit and the demand of everything else, the caches' budget.
//!
//! Four lines lie below the limit, spaced by the free share:
//!
//! ```text
//! limit
//!   reserve line every thread that grows waits here
//!   gate line    threads that grow much wait here
//!   slack line   the most that live memory and slack which cannot be returned may take
//!   target       the most that live memory may take
//! ```

/// Bytes, signed so that differences need no care.
pub(super) type Bytes = i64;

/// Keeps sums of figures from overflowing, whatever a source or a cache reports.
pub(super) fn signed(bytes: u64) -> Bytes {
    bytes.min(1 << 56) as Bytes
}

pub(super) fn unsigned(bytes: Bytes) -> u64 {
    bytes.max(0) as u64
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Lines {
    pub(super) limit: Bytes,
    pub(super) target: Bytes,
}

impl Lines {
    pub(super) fn new(limit: u64, free_ratio: f64) -> Self {
        let limit = signed(limit);
        Self { limit, target: (limit as f64 * (1.0 - free_ratio)) as Bytes }
    }

    fn of_free_share(self, percent: Bytes) -> Bytes {
        (self.limit - self.target) * percent / 100
    }

    /// The slack that may sit above the target without costing the caches anything.
    pub(super) fn allowance(self) -> Bytes {
        self.of_free_share(36)
    }

    /// Less slack than this is not worth a purge, or a compaction. The allowance and one of each
    /// still fit under the gate line.
    pub(super) fn worth_returning(self) -> Bytes {
        self.of_free_share(8).max(self.noise())
    }

    pub(super) fn gate(self) -> Bytes {
        self.target + self.of_free_share(55)
    }

    /// How far above the gate line the threads that grow least may go.
    pub(super) fn reserve(self) -> Bytes {
        self.of_free_share(20)
    }

    /// Changes smaller than this are ignored, so that a steady load gives a steady capacity.
    pub(super) fn noise(self) -> Bytes {
        self.limit / 512
    }

    /// The most that is evicted between two readings.
    pub(super) fn slice(self) -> Bytes {
        (self.limit / 32).clamp(1, 256 << 20)
    }
}

/// What is not cache.
#[derive(Clone, Copy, Debug)]
pub(super) struct Demand {
    /// The peak of live memory over the history window.
    pub(super) peak: Bytes,
    /// Live memory now, with what is allocated or reserved and about to be touched.
    pub(super) imminent: Bytes,
    /// Slack that neither a purge nor compaction returns. Only more eviction can.
    pub(super) stranded: Bytes,
}

/// The real bytes that the caches may hold together.
pub(super) fn budget(lines: Lines, demand: Demand) -> u64 {
    let pressing = demand.imminent + (demand.stranded - lines.allowance()).max(0);
    unsigned(lines.target - demand.peak.max(pressing).max(0))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn budget_of(peak: Bytes, imminent: Bytes, stranded: Bytes) -> u64 {
        budget(Lines::new(1000, 0.25), Demand { peak, imminent, stranded })
    }

    #[test]
    fn the_budget_is_the_target_less_the_larger_demand() {
        assert_eq!(budget_of(300, 100, 0), 450);
        assert_eq!(budget_of(100, 300, 0), 450);
        assert_eq!(budget_of(900, 0, 0), 0);
        assert_eq!(budget_of(-50, -50, 0), 750);
    }

    #[test]
    fn stranded_slack_costs_only_beyond_the_allowance() {
        assert_eq!(budget_of(100, 100, 90), 650);
        assert_eq!(budget_of(100, 100, 120), 620);
    }
}
