//! The kernel's monotonic clock, and its coarse form.
//!
//! A precise reading takes longer than a whole lookup, and makes the processor finish its earlier
//! work first. The coarse clock is only the time of the kernel's last tick, so it is read in a few
//! nanoseconds. That is enough to tell that a deadline is still far off.

use super::libc_calls::{Precision, monotonic_nanos};

/// How far the coarse clock is taken to lag at most, in nanoseconds. Ticks are at most 10 ms apart,
/// and since Linux 5.18 another core steps in when five have been missed.
const MOST_LAG: u64 = 1_000_000_000;

/// Counts nanoseconds from its creation.
#[derive(Clone, Copy)]
pub(crate) struct MonotonicClock {
    origin: u64,
}

impl MonotonicClock {
    /// `None` if the system has no coarse clock.
    pub(crate) fn new() -> Option<Self> {
        monotonic_nanos(Precision::Coarse)?;
        Some(Self { origin: monotonic_nanos(Precision::Exact)? })
    }

    #[inline]
    pub(crate) fn now(self) -> u64 {
        self.read(Precision::Exact, 0)
    }

    /// A time that has not come yet, and is about a second away.
    #[inline]
    pub(crate) fn soon(self) -> u64 {
        self.read(Precision::Coarse, MOST_LAG)
    }

    /// If a clock should stop answering, it is safer that every deadline has passed than that none does.
    #[inline(always)]
    fn read(self, precision: Precision, ahead: u64) -> u64 {
        monotonic_nanos(precision)
            .map_or(u64::MAX, |nanos| (nanos + ahead).saturating_sub(self.origin))
    }
}
