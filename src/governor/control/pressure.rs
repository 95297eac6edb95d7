//! How short memory is, for a program that wants to shed load.

use std::sync::Arc;

use crate::sync::{Watch, block_on};

/// How short memory is. The levels are ordered.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Pressure {
    /// The caches are growing or steady. Full caches are normal.
    #[default]
    Normal,
    /// The caches gave back much memory within the last history window, and have more to give.
    /// Much is more than 1/32 of the limit, or more than 256 MiB.
    Elevated,
    /// The caches are at their minimums and memory is still short. Shed load. If other
    /// processes hold what is missing, they first get a second to give way.
    Critical,
}

/// Follows the [`Pressure`] level. Made by [`Governor::subscribe`](crate::Governor::subscribe).
///
/// A slow subscriber skips to the latest level.
#[derive(Clone, Debug)]
pub struct PressureWatch {
    /// `None` once the governor has stopped.
    level: Arc<Watch<Option<Pressure>>>,
    seen: Option<Pressure>,
}

impl PressureWatch {
    pub(crate) fn new(level: Arc<Watch<Option<Pressure>>>) -> Self {
        Self { seen: level.read(|level| *level), level }
    }

    /// Blocks until the level differs from the one last returned, or from the one at subscription.
    /// Returns `None` once the governor has stopped.
    pub fn changed(&mut self) -> Option<Pressure> {
        block_on(self.changed_async())
    }

    /// [`changed`](Self::changed) for any executor. Cancelling it loses nothing.
    pub async fn changed_async(&mut self) -> Option<Pressure> {
        let seen = self.seen;
        self.seen = self.level.until(|&now| (now != seen || now.is_none()).then_some(now)).await;
        self.seen
    }
}
