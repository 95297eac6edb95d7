//! Caches of any types that share one budget.

use std::fmt;
use std::sync::Arc;

use super::members::interest::check_factors;
use super::registration::Host;
use super::sharing::pool_state::{PoolSettings, PoolSnapshot, PoolState};
use super::{Elastic, Governor, Registration};
use crate::Error;
use crate::clock::{Clock, SharedClock};
use crate::error::check_bounds;

/// One budget for several caches, itself fixed or elastic under a [`Governor`].
///
/// Each cache gets its minimum. Each further byte goes to the cache where it saves most misses,
/// weighted by [`miss_cost`](crate::CacheBuilder::miss_cost), as the caches' own
/// [curves](crate::MissRatioCurve) tell. A governor divides its budget by the same rule.
///
/// A fixed pool starts no thread. It is divided again now and then by a thread that inserts, which
/// may then drop values of, and call the listeners of, the pool's other caches.
///
/// This is a handle: clones refer to the same pool.
///
/// ```
/// use bellows_cache::{Cache, Pool};
///
/// let pool = Pool::builder().max_size(256 << 20).build()?;
/// let users = Cache::<u64, String>::builder().pool(&pool).min_size(1 << 20).build()?;
/// let images = Cache::<String, Vec<u8>>::builder().pool(&pool).miss_cost(20.0).build()?;
/// assert!(users.capacity() + images.capacity() <= pool.capacity());
/// # Ok::<(), bellows_cache::Error>(())
/// ```
#[derive(Clone)]
pub struct Pool {
    pub(super) state: Arc<PoolState>,
    pub(super) registration: Option<Arc<Registration>>,
}

/// The settings of a [`Pool`]. It needs a [`governor`](Self::governor) or a
/// [`max_size`](Self::max_size).
#[derive(Clone, Debug)]
#[must_use]
pub struct PoolBuilder {
    settings: PoolSettings,
    max_size: Option<u64>,
    governor: Option<Governor>,
}

impl PoolBuilder {
    /// The name under which the pool appears in its governor's snapshots.
    pub fn name(mut self, name: impl Into<String>) -> Self {
        self.settings.name = name.into();
        self
    }

    /// Lets `governor` size the pool, between its bounds.
    pub fn governor(self, governor: &Governor) -> Self {
        Self { governor: Some(governor.clone()), ..self }
    }

    /// The bytes that an elastic pool keeps under any pressure, if its caches' minimums are less.
    pub fn min_size(mut self, bytes: u64) -> Self {
        self.settings.min_size = bytes;
        self
    }

    /// The most bytes that the caches hold together.
    pub fn max_size(self, bytes: u64) -> Self {
        Self { max_size: Some(bytes), ..self }
    }

    /// A fixed weight for the pool under its governor, as for [a cache](crate::CacheBuilder::weight).
    pub fn weight(mut self, weight: f64) -> Self {
        self.settings.weight = Some(weight);
        self
    }

    /// The clock by which a fixed pool with little traffic is divided again.
    pub fn clock(mut self, clock: impl Clock) -> Self {
        self.settings.clock = SharedClock::new(clock);
        self
    }

    /// Builds the pool, and registers it with its governor if it has one.
    ///
    /// # Errors
    /// If a setting is invalid, a fixed pool has no bound, or the minimum does not fit beside those
    /// of the governor's other caches.
    pub fn build(self) -> Result<Pool, Error> {
        let Self { settings, max_size, governor } = self;
        let unbounded = || Error::setting("max_size", "a pool with no governor needs one");
        let max_size = max_size.or(governor.as_ref().map(|_| u64::MAX)).ok_or_else(unbounded)?;
        check_bounds(settings.min_size, max_size)?;
        check_factors(settings.weight, 1.0)?;
        let state = Arc::new(PoolState::new(settings, max_size));
        let registration = governor.map(|governor| governor.register(state.clone())).transpose()?;
        Ok(Pool { state, registration: registration.map(Arc::new) })
    }
}

impl Pool {
    /// The default settings, to be changed and built.
    pub fn builder() -> PoolBuilder {
        PoolBuilder { settings: PoolSettings::default(), max_size: None, governor: None }
    }

    /// Adds a cache or buffer pool of another make. Caches of this crate join when they are built.
    ///
    /// # Errors
    /// If its minimum is above its maximum, or all the minimums together do not fit.
    pub fn register(&self, cache: Arc<dyn Elastic>) -> Result<Registration, Error> {
        Registration::new(Host::Pool(self.clone()), cache)
    }

    /// The bytes that the caches may hold together now.
    pub fn capacity(&self) -> u64 {
        self.state.capacity()
    }

    /// The bytes that the caches hold together.
    pub fn usage(&self) -> u64 {
        self.state.usage()
    }

    /// Changes the upper bound in bytes. Caches' minimums that no longer fit give way in proportion.
    ///
    /// # Errors
    /// If it is below the pool's own `min_size`.
    pub fn set_max_size(&self, bytes: u64) -> Result<(), Error> {
        check_bounds(self.state.settings.min_size, bytes)?;
        self.state.set_max_size(bytes);
        self.registration.iter().for_each(|registration| registration.reconsider());
        Ok(())
    }

    /// Divides the budget again now. Only a fixed pool of foreign caches needs this, since it does
    /// not see their inserts.
    pub fn rebalance(&self) {
        self.state.rebalance(self.registration.is_none());
    }

    /// Each cache's budget and usage.
    pub fn snapshot(&self) -> PoolSnapshot {
        self.state.snapshot()
    }

    pub(crate) fn governor(&self) -> Option<&Governor> {
        self.registration.as_ref()?.governor()
    }

    /// The most that the caches could ever hold.
    pub(crate) fn ceiling(&self) -> u64 {
        self.state.max_size().min(self.registration.as_ref().map_or(u64::MAX, |r| r.ceiling()))
    }

    /// Takes note of `bytes` offered to one of a fixed pool's caches.
    pub(crate) fn note_inserts(&self, bytes: u64) {
        self.state.note_inserts(bytes);
    }
}

impl fmt::Debug for Pool {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (name, capacity) = (self.state.name(), self.capacity());
        f.debug_struct("Pool")
            .field("name", &name)
            .field("capacity", &capacity)
            .finish_non_exhaustive()
    }
}
