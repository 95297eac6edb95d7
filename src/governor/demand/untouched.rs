//! Memory that was allocated but not yet touched.
//!
//! The kernel charges a page when it is first written, and no gate stands in the way of that. So a
//! fresh allocation counts as demand at once. One that stays untouched stops counting after the
//! window, or a sparse table would keep the caches small for good.

use std::collections::VecDeque;
use std::time::Duration;

use super::law::Bytes;

/// What one reading shows of the memory that is not cache.
pub(crate) struct Sample {
    pub(crate) allocated: Bytes,
    pub(crate) live: Bytes,
    /// What has been touched since the last, where the rise of `live` would understate it.
    pub(crate) touched: Option<Bytes>,
}

#[derive(Debug)]
pub(crate) struct Untouched {
    window: Duration,
    /// What was allocated and live apart from the caches at the last reading.
    last: Option<(Bytes, Bytes)>,
    /// Times are on a clock that stands still while threads wait at the gate, since they cannot
    /// touch anything there, and while they are still touching.
    recent: VecDeque<(Duration, Bytes)>,
    /// What became live last time with no allocation to explain it. The kernel is read after the
    /// allocator, so the allocation may show in the next reading.
    ahead: Bytes,
    age: Duration,
    last_seen: Duration,
}

impl Untouched {
    pub(crate) fn new(window: Duration) -> Self {
        Self {
            window,
            last: None,
            recent: VecDeque::new(),
            ahead: 0,
            age: Duration::ZERO,
            last_seen: Duration::ZERO,
        }
    }

    /// Returns the bytes that were allocated within the window and are not resident.
    pub(crate) fn record(
        &mut self,
        now: Duration,
        held: bool,
        noise: Bytes,
        Sample { allocated, live, touched }: Sample,
    ) -> Bytes {
        let elapsed = now.saturating_sub(std::mem::replace(&mut self.last_seen, now));
        let (was_allocated, was_live) =
            self.last.replace((allocated, live)).unwrap_or((allocated, live));
        let (newly_allocated, newly_live) = (allocated - was_allocated, live - was_live);
        let newly_live = touched.map_or(newly_live, |touched| touched.max(newly_live));
        let is_being_touched = newly_live - newly_allocated > noise;
        self.age += if held || is_being_touched { Duration::ZERO } else { elapsed };
        let now = self.age;
        // The gap also widens when foreign memory is unmapped, which promises nothing.
        let fresh = newly_allocated - newly_live.max(0) - self.ahead;
        if fresh > 0 {
            self.recent.push_back((now, fresh));
        }
        let mut settled = newly_live - newly_allocated;
        while settled > 0
            && let Some((at, bytes)) = self.recent.pop_back()
        {
            if bytes > settled {
                self.recent.push_back((at, bytes - settled));
            }
            settled -= bytes;
        }
        self.ahead = settled.max(0);
        while self.recent.front().is_some_and(|&(at, _)| now.saturating_sub(at) >= self.window) {
            self.recent.pop_front();
        }
        self.total()
    }

    /// Counts at least `bytes` as untouched. An allocation is missed if as much was freed beside it.
    pub(crate) fn at_least(&mut self, bytes: Bytes) -> Bytes {
        let missed = bytes - self.total();
        self.recent.extend((missed > 0).then_some((self.age, missed)));
        self.total()
    }

    pub(crate) fn total(&self) -> Bytes {
        self.recent.iter().map(|&(_, bytes)| bytes).sum()
    }

    /// Follows a change in how much memory is put down to the caches.
    pub(crate) fn shift(&mut self, by: Bytes) {
        self.last = self.last.map(|(allocated, live)| (allocated + by, live + by));
    }
}
