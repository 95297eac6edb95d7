//! A governor's settings, once checked.

use std::sync::Arc;
use std::time::Duration;

use crate::clock::SharedClock;
use crate::memory::{ConfiguredLimit, MemorySource, Reading};

pub(super) struct Settings {
    pub(super) limit: Option<ConfiguredLimit>,
    pub(super) free_ratio: f64,
    pub(super) history_window: Duration,
    pub(super) tick: Duration,
    pub(super) clock: SharedClock,
    pub(super) source: Arc<dyn MemorySource>,
    /// The caches should have pages of their own. That takes our allocator, and a source that
    /// counts those pages.
    pub(super) places_values: bool,
}

impl Settings {
    /// The source's reading, under the configured limit.
    pub(super) fn read(&self) -> Reading {
        let mut reading = self.source.read();
        if let Some(limit) = self.limit {
            limit.apply(&mut reading);
        }
        reading
    }
}
