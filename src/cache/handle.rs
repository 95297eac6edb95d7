//! The handle, with the everyday operations.

use std::fmt;
use std::hash::{BuildHasher, Hash};
use std::sync::Arc;
use std::time::Duration;

use equivalent::Equivalent;

use super::builder::CacheBuilder;
use super::engine::core::Core;
use super::engine::departures::{Departures, Hooks};
use super::engine::expiry;
use super::engine::lookup;
use super::engine::resize;
use super::engine::write;
use super::engine::write::InsertOptions;
use super::options::Options;
use super::shard::cost::Unit;
use super::shard::hasher::DefaultHashBuilder;
use super::shard::stats::{Admission, Stats};
use super::shard::timers::NEVER;
use crate::Error;
use crate::error::check_bounds;
use crate::governor::{MissRatioCurve, Registration};

/// A concurrent cache, of a fixed size or sized by a [`Governor`](crate::Governor).
///
/// This is a handle: clones are cheap and refer to the same cache. Dropping the last one empties it.
///
/// ```
/// use bellows_cache::Cache;
///
/// let names = Cache::<String, Vec<u8>>::builder().max_size(64 << 20).build()?;
/// names.insert("ada".to_owned(), vec![1, 2, 3]);
/// assert_eq!(names.get("ada"), Some(vec![1, 2, 3]));
/// assert_eq!(names.read("ada", |bytes| bytes.len()), Some(3));
/// # Ok::<(), bellows_cache::Error>(())
/// ```
///
/// # Code that runs under a lock
/// A key's `Hash` and `Eq`, a value's `Clone`, and closures that are shown a cached value run under
/// a shard's lock, and should be quick. So do the weigher and the `lifetime` function for a value
/// from [`compute`](Self::compute), and `Weigh::compact` always runs under a lock. Loaders,
/// listeners and destructors run with no lock held. A panic in any of these leaves the cache usable.
///
/// The closure of [`read`](Self::read) may read any cache, this one included. Any other use of the
/// same cache from under its lock panics. Changing another cache from there works, unless closures
/// on several threads would wait for each other in a circle. One of them then panics.
pub struct Cache<K, V, S = DefaultHashBuilder> {
    pub(super) core: Arc<Core<K, V, S>>,
    pub(super) owner: Arc<Owner<K, V, S>>,
}

/// Held by handles alone. The governor holds the core too, and must not be left to drop its values.
pub(super) struct Owner<K, V, S> {
    pub(super) core: Arc<Core<K, V, S>>,
    pub(super) registration: Option<Registration>,
}

impl<K, V, S> Drop for Owner<K, V, S> {
    fn drop(&mut self) {
        // First, so that a shrink under way ends, and leaving need not wait long for it.
        self.core.clear();
    }
}

impl<K, V> Cache<K, V> {
    /// A cache of at most `entries` entries, of any types. It does not know what they weigh, so
    /// for a bound in bytes, use the [`builder`](Self::builder).
    ///
    /// ```
    /// let addresses = bellows_cache::Cache::new(10_000);
    /// addresses.insert("localhost", std::net::Ipv4Addr::LOCALHOST);
    /// ```
    pub fn new(entries: usize) -> Self
    where
        K: Hash + Eq + Send + Sync + 'static,
        V: Send + Sync + 'static,
    {
        Self::builder().max_entries(entries).unweighed().build().expect("any number is valid")
    }

    /// One that stores nothing and publishes no metrics.
    pub(crate) fn for_loads_alone() -> Self
    where
        K: Hash + Eq + Send + Sync + 'static,
        V: Send + Sync + 'static,
    {
        let builder = CacheBuilder::new(Options { is_real: false, ..Options::default() });
        builder.max_entries(0).unweighed().build().expect("the settings are constant")
    }

    /// The default settings, to be changed and built.
    pub fn builder() -> CacheBuilder<K, V> {
        CacheBuilder::new(Options::default())
    }
}

impl<K, V, S> Cache<K, V, S>
where
    K: Hash + Eq + Send + Sync + 'static,
    V: Send + Sync + 'static,
    S: BuildHasher + Send + Sync + 'static,
{
    pub(super) fn launch(options: &Options, hasher: S, hooks: Hooks<K, V>) -> Result<Self, Error> {
        let mut blueprint = options.check()?;
        blueprint.metering.has_families = hooks.extras.family_of.is_some();
        let core = Arc::<Core<K, V, S>>::new_cyclic(|this| {
            Core::new(blueprint, hasher, hooks, this.clone())
        });
        if options.is_real {
            crate::telemetry::enlist("cache", &core.name, &core);
        }
        let registration = match (&options.pool, &options.governor) {
            (Some(pool), _) => Some(pool.register(core.clone())?),
            (_, Some(governor)) => Some(governor.register(core.clone())?),
            _ => None,
        };
        Ok(Self { owner: Arc::new(Owner { core: Arc::clone(&core), registration }), core })
    }
}

impl<K: Hash + Eq, V, S: BuildHasher> Cache<K, V, S> {
    /// A clone of the value under `key`. Store large values in an `Arc`, or use
    /// [`read`](Self::read).
    ///
    /// ```
    /// let cache = bellows_cache::Cache::new(1000);
    /// cache.insert("ada".to_owned(), 36);
    /// assert_eq!((cache.get("ada"), cache.get("bob")), (Some(36), None));
    /// ```
    #[inline]
    pub fn get<Q>(&self, key: &Q) -> Option<V>
    where
        Q: Hash + Equivalent<K> + ?Sized,
        V: Clone,
    {
        lookup::lookup(&self.core, self.core.hash(key), key, V::clone)
    }

    /// What `read` makes of the value under `key`, with no clone. `read` runs
    /// [under a lock](Self#code-that-runs-under-a-lock).
    ///
    /// ```
    /// let cache = bellows_cache::Cache::new(1000);
    /// cache.insert(7, vec![0u8; 4096]);
    /// assert_eq!(cache.read(&7, Vec::len), Some(4096));
    /// ```
    #[inline]
    pub fn read<Q, R>(&self, key: &Q, read: impl FnOnce(&V) -> R) -> Option<R>
    where
        Q: Hash + Equivalent<K> + ?Sized,
    {
        lookup::lookup_sharing(&self.core, self.core.hash(key), key, read)
    }

    /// Like [`get`](Self::get), but neither the policy nor the statistics learn of it.
    ///
    /// ```
    /// let cache = bellows_cache::Cache::new(1000);
    /// cache.insert(7, "Ada");
    /// assert_eq!((cache.peek(&7), cache.stats().hits), (Some("Ada"), 0));
    /// ```
    pub fn peek<Q>(&self, key: &Q) -> Option<V>
    where
        Q: Hash + Equivalent<K> + ?Sized,
        V: Clone,
    {
        lookup::peek(&self.core, key, V::clone)
    }

    /// [`peek`](Self::peek) with no clone.
    pub(crate) fn peek_with<Q, R>(&self, key: &Q, read: impl FnOnce(&V) -> R) -> Option<R>
    where
        Q: Hash + Equivalent<K> + ?Sized,
    {
        lookup::peek(&self.core, key, read)
    }

    /// Whether there is a value under `key`. Neither the policy nor the statistics learn of it.
    ///
    /// ```
    /// let cache = bellows_cache::Cache::new(1000);
    /// cache.insert(7, "Ada");
    /// assert!(cache.contains_key(&7) && !cache.contains_key(&8));
    /// ```
    pub fn contains_key<Q>(&self, key: &Q) -> bool
    where
        Q: Hash + Equivalent<K> + ?Sized,
    {
        lookup::peek(&self.core, key, |_| ()).is_some()
    }

    /// Stores `value` under `key`, evicting others as needed.
    ///
    /// Whether or not it is admitted, no older value stays under the key.
    ///
    /// ```
    /// let cache = bellows_cache::Cache::new(1000);
    /// assert!(cache.insert(7, "Ada").is_admitted());
    /// assert_eq!(cache.get(&7), Some("Ada"));
    /// ```
    #[inline]
    pub fn insert(&self, key: K, value: V) -> Admission {
        write::insert(&self.core, key, value, InsertOptions::new())
    }

    /// [`insert`](Self::insert) with options for this entry.
    ///
    /// ```
    /// let cache = bellows_cache::Cache::new(1000);
    /// use bellows_cache::{InsertOptions, Priority};
    /// cache.insert_with("index", 7, InsertOptions::new().priority(Priority::High));
    /// ```
    pub fn insert_with(&self, key: K, value: V, options: InsertOptions) -> Admission {
        write::insert(&self.core, key, value, options)
    }

    /// [`insert`](Self::insert) with a time to live for this entry, in place of the cache's.
    ///
    /// ```
    /// let cache = bellows_cache::Cache::new(1000);
    /// let minute = std::time::Duration::from_secs(60);
    /// cache.insert_with_ttl("token", 7, minute);
    /// assert!(cache.remaining_lifetime(&"token").is_some_and(|left| left <= minute));
    /// ```
    pub fn insert_with_ttl(&self, key: K, value: V, time_to_live: Duration) -> Admission {
        self.insert_with(key, value, InsertOptions::new().time_to_live(time_to_live))
    }

    /// The time until the entry under `key` expires if it is not used again, or `Duration::MAX` if
    /// it never does. Neither the policy nor the statistics learn of it.
    pub fn remaining_lifetime<Q>(&self, key: &Q) -> Option<Duration>
    where
        Q: Hash + Equivalent<K> + ?Sized,
    {
        let core = &*self.core;
        Some(
            match lookup::peek_at(core, core.hash(key), key, |shard, place| {
                shard.lease(place).deadline
            })? {
                NEVER => Duration::MAX,
                deadline => Duration::from_nanos(deadline.saturating_sub(core.expiry.now())),
            },
        )
    }

    /// Reclaims every expired entry now, and returns how many there were.
    #[doc(alias = "run_pending_tasks")]
    pub fn remove_expired(&self) -> usize {
        expiry::remove_expired(&self.core, &mut self.core.departures())
    }

    /// Removes the value under `key`, and returns it. A load of the key that is in progress will
    /// not store its result.
    ///
    /// ```
    /// let cache = bellows_cache::Cache::new(1000);
    /// cache.insert(7, "Ada");
    /// assert_eq!((cache.remove(&7), cache.remove(&7)), (Some("Ada"), None));
    /// ```
    pub fn remove<Q>(&self, key: &Q) -> Option<V>
    where
        Q: Hash + Equivalent<K> + ?Sized,
        V: Clone,
    {
        write::remove(&self.core, key, None::<fn(&V) -> bool>, Departures::hand_back)
    }

    /// Removes the value under `key`, and returns whether there was one. It needs no `Clone`.
    ///
    /// ```
    /// let cache = bellows_cache::Cache::new(1000);
    /// cache.insert(7, "Ada");
    /// assert!(cache.invalidate(&7) && cache.is_empty());
    /// ```
    pub fn invalidate<Q>(&self, key: &Q) -> bool
    where
        Q: Hash + Equivalent<K> + ?Sized,
    {
        write::remove(&self.core, key, None::<fn(&V) -> bool>, Departures::push_any).is_some()
    }

    /// Changes the upper bound in bytes, and evicts what is over before returning.
    ///
    /// # Errors
    /// If it is below the lower bound.
    pub fn set_max_size(&self, bytes: u64) -> Result<(), Error> {
        resize::rebound(&self.core, |bounds| {
            bounds.max_size = bytes;
            check_bounds(bounds.min_size, bytes)
        })?;
        self.owner.registration.iter().for_each(Registration::reconsider);
        Ok(())
    }

    /// Changes the lower bound in bytes.
    ///
    /// # Errors
    /// If it is above the upper bound, or does not fit beside the minimums of the other caches.
    pub fn set_min_size(&self, bytes: u64) -> Result<(), Error> {
        let registration = self.owner.registration.as_ref();
        check_bounds(bytes, self.max_size())?;
        registration.map_or(Ok(()), |registration| registration.set_min_size(bytes))?;
        resize::rebound(&self.core, |bounds| {
            (bounds.min_size, bounds.granted) = (bytes, bounds.granted.max(bytes));
            check_bounds(bytes, bounds.max_size)
        })?;
        registration.into_iter().for_each(Registration::reconsider);
        Ok(())
    }

    /// Changes the most entries that the cache holds, and evicts what is over before returning.
    pub fn set_max_entries(&self, entries: usize) {
        let Ok(()) = resize::rebound(&self.core, |bounds| {
            bounds.max_entries = entries;
            Ok::<(), std::convert::Infallible>(())
        });
    }
}

impl<K, V, S> Cache<K, V, S> {
    /// Removes every entry. One that is inserted meanwhile may stay.
    ///
    /// ```
    /// let cache = bellows_cache::Cache::new(1000);
    /// cache.insert(7, "Ada");
    /// cache.clear();
    /// assert_eq!(cache.len(), 0);
    /// ```
    #[doc(alias = "invalidate_all")]
    pub fn clear(&self) {
        self.core.clear();
    }

    /// The number of entries, with any that have expired and are not yet reclaimed.
    #[doc(alias = "entry_count")]
    pub fn len(&self) -> usize {
        self.core.budget.used(Unit::Entries) as usize
    }

    /// Whether there are no entries.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The bytes held: keys, values, the allocator's rounding and the cache's tables.
    ///
    /// It is above the [`capacity`](Self::capacity) only while the cache evicts down to a lower one,
    /// or when pins and external charges alone exceed it.
    #[doc(alias = "weighted_size")]
    pub fn usage(&self) -> u64 {
        self.core.budget.used(Unit::Bytes)
    }

    /// The bytes that the cache may hold now. It is `u64::MAX` if only its entries are bounded.
    pub fn capacity(&self) -> u64 {
        self.core.budget.bounds().capacity()
    }

    /// The lower bound in bytes.
    pub fn min_size(&self) -> u64 {
        self.core.budget.bounds().min_size
    }

    /// The upper bound in bytes, or `u64::MAX` if there is none.
    pub fn max_size(&self) -> u64 {
        self.core.budget.bounds().max_size
    }

    /// The most entries that the cache holds, or `usize::MAX` if there is no such bound.
    pub fn max_entries(&self) -> usize {
        self.core.budget.bounds().max_entries
    }

    /// The number of shards.
    pub fn shard_count(&self) -> usize {
        self.core.shards.len()
    }

    /// The name that it was built with.
    pub fn name(&self) -> &str {
        &self.core.name
    }

    /// What the cache would lately have missed at sizes from 1/16 to 8 times its own, under its own
    /// policy. It is `None` before the first lookup, and unless the cache was
    /// [built to track it](CacheBuilder::miss_ratio_curve) or competes with others for a budget.
    pub fn miss_ratio_curve(&self) -> Option<MissRatioCurve> {
        self.core.observers.curve(&*self.core, None)
    }

    /// The counters, which are always on.
    ///
    /// ```
    /// let cache = bellows_cache::Cache::new(1000);
    /// cache.insert(7, "Ada");
    /// let _ = (cache.get(&7), cache.get(&8));
    /// assert_eq!(cache.stats().hit_ratio(), 0.5);
    /// ```
    pub fn stats(&self) -> Stats {
        self.core.stats()
    }
}

impl<K, V, S> Clone for Cache<K, V, S> {
    fn clone(&self) -> Self {
        Self { core: Arc::clone(&self.core), owner: Arc::clone(&self.owner) }
    }
}

// A panic in user code leaves the cache consistent.
impl<K, V, S> std::panic::UnwindSafe for Cache<K, V, S> {}
impl<K, V, S> std::panic::RefUnwindSafe for Cache<K, V, S> {}

impl<K, V, S> fmt::Debug for Cache<K, V, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Cache")
            .field("name", &self.name())
            .field("len", &self.len())
            .field("usage", &self.usage())
            .field("capacity", &self.capacity())
            .finish_non_exhaustive()
    }
}
