//! A governor that is stepped by hand, for tests.

use std::fmt;
use std::ops::Deref;
use std::sync::Arc;

use super::control::controller::Controller;
use super::control::purger::Purger;
use super::control::settings::Settings;
use super::control::shared::Shared;
use super::{Governor, Snapshot};
use crate::sync::Mutex;

/// A [`Governor`] that acts only when told to. Made by
/// [`GovernorBuilder::manual`](crate::GovernorBuilder::manual).
///
/// A blocking [`reserve`](Governor::reserve) waits for a step, so step from another thread, or poll
/// the async form.
///
/// ```
/// use bellows_cache::{Cache, Governor, ManualClock, MemorySource, Reading};
///
/// struct HalfFull;
///
/// impl MemorySource for HalfFull {
///     fn read(&self) -> Reading {
///         Reading::new(1000, 500)
///     }
/// }
///
/// let governor = Governor::builder().clock(ManualClock::new()).memory_source(HalfFull).manual()?;
/// let cache = Cache::<u64, u64>::builder().governor(&governor).build()?;
/// assert_eq!(governor.step().budget, 350);
/// assert_eq!(cache.capacity(), 350);
/// # Ok::<(), bellows_cache::Error>(())
/// ```
#[derive(Clone)]
pub struct ManualGovernor {
    governor: Governor,
    controller: Arc<Mutex<Controller>>,
}

impl ManualGovernor {
    pub(super) fn new(settings: Settings) -> Self {
        let shared = Shared::new(&settings, None);
        let purger = Purger::Inline(Arc::clone(&settings.source));
        let mut controller = Controller::new(Arc::clone(&shared), settings, purger);
        controller.tick();
        Self { governor: Governor::new(shared), controller: Arc::new(Mutex::new(controller)) }
    }

    /// Runs one tick on this thread, to the end of its evictions and purges.
    pub fn step(&self) -> Snapshot {
        self.controller.lock().tick();
        self.governor.snapshot()
    }
}

impl Deref for ManualGovernor {
    type Target = Governor;

    fn deref(&self) -> &Governor {
        &self.governor
    }
}

impl fmt::Debug for ManualGovernor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("ManualGovernor").field(&self.governor).finish()
    }
}
