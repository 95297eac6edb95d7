//! The clock by which a cache's entries expire.

use crate::cache::shard::timers::{NEVER, Time};
use crate::clock::{SharedClock, nanos};
use crate::memory::{MonotonicClock, Tick};

pub(crate) enum CacheClock {
    Kernel(MonotonicClock),
    Other(SharedClock),
}

impl CacheClock {
    pub(crate) fn new(supplied: Option<SharedClock>) -> Self {
        match supplied {
            Some(clock) => Self::Other(clock),
            None => {
                MonotonicClock::new().map_or_else(|| Self::Other(Default::default()), Self::Kernel)
            }
        }
    }

    pub(crate) fn now(&self) -> Time {
        match self {
            Self::Kernel(clock) => clock.now(),
            Self::Other(clock) => nanos(clock.now()),
        }
        .min(NEVER - 1)
    }

    /// Whether it takes no precise reading to tell that `deadline` has not come.
    #[inline]
    pub(crate) fn is_far_from(&self, deadline: Time) -> bool {
        deadline == NEVER || self.last_tick().is_some_and(|tick| tick.is_far_from(deadline))
    }

    /// Only the kernel's clock has ticks.
    #[inline]
    pub(crate) fn last_tick(&self) -> Option<Tick> {
        match self {
            Self::Kernel(clock) => Some(clock.last_tick()),
            Self::Other(_) => None,
        }
    }
}
