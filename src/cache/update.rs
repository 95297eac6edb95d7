//! Changing one key atomically.

use std::hash::{BuildHasher, Hash};

use equivalent::Equivalent;

use super::Cache;
use super::engine::departures::Departures;
use super::engine::lookup;
use super::engine::placement;
use super::engine::write;
use super::engine::write::{Incoming, InsertOptions};
use super::shard::stats::{Admission, RemovalCause};

/// What [`Cache::compute`] should do with its key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Update<V> {
    /// Leave it as it is, present or not.
    Keep,
    /// Store this value, as [`insert`](Cache::insert) would.
    Put(V),
    /// Remove it.
    Remove,
    /// Store this value, to expire when the present one would have.
    PutKeepingDeadline(V),
}

impl<K: Hash + Eq, V, S: BuildHasher> Cache<K, V, S> {
    /// Stores `value` unless `key` is present, which gives [`Admission::Occupied`].
    ///
    /// ```
    /// let cache = bellows_cache::Cache::new(1000);
    /// cache.insert_if_absent(7, "Ada");
    /// cache.insert_if_absent(7, "Bob");
    /// assert_eq!(cache.get(&7), Some("Ada"));
    /// ```
    pub fn insert_if_absent(&self, key: K, value: V) -> Admission {
        let mut incoming = write::incoming(&self.core, key, value, InsertOptions::new());
        let hash = incoming.hash;
        self.core.change(self.core.shard_of(hash), |shard, gone| {
            match incoming
                .entry
                .as_ref()
                .and_then(|(key, _)| lookup::find_live(shard, hash, key, gone))
            {
                Some(_) => Admission::Occupied,
                None => write::store(shard, &mut incoming, gone),
            }
        })
    }

    /// Stores `value` only if `key` is present, and returns the value that it had. As with
    /// [`insert`](Self::insert), the old value is gone even if the new one is not admitted.
    ///
    /// ```
    /// let cache = bellows_cache::Cache::new(1000);
    /// cache.insert(7, "Ada");
    /// assert_eq!((cache.replace(7, "Bob"), cache.replace(8, "Bob")), (Some("Ada"), None));
    /// ```
    pub fn replace(&self, key: K, value: V) -> Option<V>
    where
        V: Clone,
    {
        let mut incoming = write::incoming(&self.core, key, value, InsertOptions::new());
        let hash = incoming.hash;
        self.core.change(self.core.shard_of(hash), |shard, gone| {
            let (key, _) = incoming.entry.as_ref()?;
            // The caller knows of a newer value, so one being loaded may be stale.
            write::overtake_load(shard, hash, key, gone);
            let place = lookup::find_live(shard, hash, key, gone)?;
            let old = shard.storage.value(place).clone();
            write::store(shard, &mut incoming, gone);
            Some(old)
        })
    }

    /// Decides from the present value what becomes of `key`, with no other write in between.
    /// Returns the value that the key has afterwards, which is `None` if a new one is not admitted.
    ///
    /// `decide`, and the weigher for its value, run [under a lock](Self#code-that-runs-under-a-lock).
    ///
    /// ```
    /// use bellows_cache::{Cache, Update};
    ///
    /// let visits = Cache::<&str, u64>::builder().max_entries(1000).build()?;
    /// let count = |seen: Option<&u64>| Update::Put(seen.unwrap_or(&0) + 1);
    /// assert_eq!(visits.compute("/", count), Some(1));
    /// assert_eq!(visits.compute("/", count), Some(2));
    /// # Ok::<(), bellows_cache::Error>(())
    /// ```
    #[doc(alias = "and_compute_with")]
    pub fn compute(&self, key: K, decide: impl FnOnce(Option<&V>) -> Update<V>) -> Option<V>
    where
        V: Clone,
    {
        let core = &*self.core;
        let hash = core.hash(&key);
        // These hold whatever is not stored, to be dropped after unlocking.
        let (mut key, mut copy) = (Some(key), None);
        let mut incoming = Incoming { entry: None, hash, terms: None, keeps_deadline: false };
        core.change(core.shard_of(hash), |shard, gone| {
            let place = lookup::find_live(shard, hash, key.as_ref()?, gone);
            let present = place.map(|place| shard.storage.value(place));
            let update = decide(present);
            incoming.keeps_deadline = matches!(update, Update::PutKeepingDeadline(_));
            match update {
                Update::Keep => present.cloned(),
                Update::Remove => {
                    write::overtake_load(shard, hash, key.as_ref()?, gone);
                    write::discard(shard, place?, hash, RemovalCause::Removed, gone);
                    None
                }
                Update::Put(value) | Update::PutKeepingDeadline(value) => {
                    let (key, value) = incoming.entry.insert((key.take()?, value));
                    incoming.terms = write::terms(core, key, value, InsertOptions::new());
                    if let Some(terms) = incoming.terms.as_mut().filter(|_| placement::places(core))
                    {
                        gone.drop_later(placement::place_in_section(
                            core,
                            hash,
                            (Some(key), Some(value)),
                            terms,
                        ));
                    }
                    copy = Some(value.clone());
                    let admitted = write::store(shard, &mut incoming, gone).is_admitted();
                    copy.take_if(|_| admitted)
                }
            }
        })
    }

    /// Removes the value under `key` if `condition` holds for it, and returns it. `condition` runs
    /// [under a lock](Self#code-that-runs-under-a-lock). If nothing is removed, a load of the key
    /// that is in progress goes on.
    ///
    /// ```
    /// let cache = bellows_cache::Cache::new(1000);
    /// cache.insert("page", 3);
    /// assert_eq!(cache.remove_if(&"page", |&version| version < 3), None);
    /// assert_eq!(cache.remove_if(&"page", |&version| version < 4), Some(3));
    /// ```
    pub fn remove_if<Q>(&self, key: &Q, condition: impl FnOnce(&V) -> bool) -> Option<V>
    where
        Q: Hash + Equivalent<K> + ?Sized,
        V: Clone,
    {
        write::remove(&self.core, key, Some(condition), Departures::hand_back)
    }
}
