//! Walking all entries, a few at a time.
//!
//! A walk's cursor is a position in the space of hashes, not a slot. Tables of every size keep
//! their entries in that order, so a resize between two steps makes it neither skip nor repeat.

use std::fmt;
use std::hash::{BuildHasher, Hash};

use equivalent::Equivalent;

use super::Cache;
use super::engine::core::Core;
use super::engine::lookup;
use super::engine::write;
use super::shard::hasher::DefaultHashBuilder;
use super::shard::search::Place;
use super::shard::stats::RemovalCause;
use super::shard::storage::Shard;
use super::shard::table::POSITIONS;
use super::shard::timers::Time;

#[derive(Clone, Copy, Debug, Default)]
struct Cursor {
    shard: usize,
    position: u64,
}

impl Cursor {
    /// The next few entries of `shard`, with their hashes and deadlines.
    fn step<K: Hash, V, S: BuildHasher>(
        &mut self,
        core: &Core<K, V, S>,
        shard: &Shard<K, V>,
    ) -> Vec<(Place, u64, Time)> {
        let (slots, end) = shard.table().stretch_from(self.position, |(key, _)| core.hash(key));
        let in_table = slots.into_iter().map(|(slot, hash)| {
            (Place::Slot(slot), hash, shard.entries.timers.lease(slot).deadline)
        });
        let pinned = shard
            .pins
            .within(self.position..end)
            .map(|pin| (pin.anchor.record(), pin.deadline()))
            .map(|(record, deadline)| (Place::Pinned(record.side_key()), record.hash, deadline));
        *self = match end {
            POSITIONS => Self { shard: self.shard + 1, position: 0 },
            position => Self { position, ..*self },
        };
        in_table.chain(pinned).collect()
    }
}

/// Clones of a cache's entries. Made by [`Cache::iter`].
#[must_use]
pub struct Iter<'a, K, V, S = DefaultHashBuilder> {
    core: &'a Core<K, V, S>,
    cursor: Cursor,
    /// With their deadlines, since the caller may be slow to take them.
    fetched: Vec<((K, V), Time)>,
    /// Looks a key up again, whose deadline may have moved on since.
    peek: fn(&Core<K, V, S>, &K) -> Option<V>,
}

impl<K: Hash + Clone, V: Clone, S: BuildHasher> Iterator for Iter<'_, K, V, S> {
    type Item = (K, V);

    fn next(&mut self) -> Option<(K, V)> {
        let core = self.core;
        loop {
            match self.fetched.pop() {
                Some((entry, deadline)) if core.expiry.is_alive(deadline) => return Some(entry),
                Some(((key, _), _)) => {
                    if let Some(value) = (self.peek)(core, &key) {
                        return Some((key, value));
                    }
                }
                None if self.cursor.shard == core.shards.len() => return None,
                None => core.inspect(self.cursor.shard, |shard| {
                    for (place, _, deadline) in self.cursor.step(core, shard) {
                        self.fetched.push((shard.entry(place).clone(), deadline));
                    }
                }),
            }
        }
    }
}

impl<K, V, S> fmt::Debug for Iter<'_, K, V, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Iter").field("shard", &self.cursor.shard).finish_non_exhaustive()
    }
}

impl<'a, K: Hash + Eq + Clone, V: Clone, S: BuildHasher> IntoIterator for &'a Cache<K, V, S> {
    type Item = (K, V);
    type IntoIter = Iter<'a, K, V, S>;

    fn into_iter(self) -> Iter<'a, K, V, S> {
        self.iter()
    }
}

impl<K: Hash + Eq, V, S: BuildHasher> Cache<K, V, S> {
    /// Clones of the entries, in no order, without counting as uses.
    ///
    /// No lock is held between items, so the loop may use the cache. An entry that is present
    /// throughout appears exactly once, whatever is resized meanwhile; no key appears twice. Items
    /// are fetched about two dozen ahead.
    ///
    /// ```
    /// let cache = bellows_cache::Cache::new(1000);
    /// cache.insert(7, "Ada");
    /// assert_eq!(Vec::from_iter(cache.iter()), [(7, "Ada")]);
    /// ```
    pub fn iter(&self) -> Iter<'_, K, V, S>
    where
        K: Clone,
        V: Clone,
    {
        let peek = |core: &Core<K, V, S>, key: &K| lookup::peek(core, key, V::clone);
        Iter { core: &self.core, cursor: Cursor::default(), fetched: Vec::new(), peek }
    }

    /// Removes the entries for which `keep` is false. It sees them as [`iter`](Self::iter) would,
    /// but by reference and [under a lock](Self#code-that-runs-under-a-lock). It cannot judge values
    /// that are still being loaded, so none of those is stored.
    ///
    /// ```
    /// let cache = bellows_cache::Cache::new(1000);
    /// cache.insert(("acme", 1), "Ada");
    /// cache.insert(("zeta", 1), "Bob");
    /// cache.retain(|&(tenant, _), _| tenant != "acme");
    /// assert_eq!(cache.len(), 1);
    /// ```
    #[doc(alias = "invalidate_entries_if")]
    pub fn retain(&self, mut keep: impl FnMut(&K, &V) -> bool) {
        let (core, mut cursor) = (&*self.core, Cursor::default());
        while cursor.shard < core.shards.len() {
            core.change(cursor.shard, |shard, gone| {
                if cursor.position == 0 {
                    write::overtake_loads(shard, |_| true, gone);
                }
                for (place, hash, deadline) in cursor.step(core, &shard.storage) {
                    let (key, value) = shard.storage.entry(place);
                    let cause = if !core.expiry.is_alive(deadline) {
                        RemovalCause::Expired
                    } else if !keep(key, value) {
                        RemovalCause::Removed
                    } else {
                        continue;
                    };
                    // A refresh of it may have begun since.
                    if cause == RemovalCause::Removed
                        && shard.storage.loads.find(hash, |load| *load.key == *key).is_some()
                    {
                        write::overtake_loads(shard, |_| true, gone);
                    }
                    gone.push_any(write::take(shard, place, hash, cause), cause);
                }
                shard.trim_after_removal();
            });
        }
    }

    /// [`get`](Self::get) for each of `keys`, in their order. Each lookup is atomic, but not the
    /// batch.
    ///
    /// ```
    /// let cache = bellows_cache::Cache::new(1000);
    /// cache.insert(7, "Ada");
    /// assert_eq!(cache.get_many(&[7, 8]), [Some("Ada"), None]);
    /// ```
    pub fn get_many<'k, Q>(&self, keys: impl IntoIterator<Item = &'k Q>) -> Vec<Option<V>>
    where
        Q: Hash + Equivalent<K> + ?Sized + 'k,
        V: Clone,
    {
        // Hashing first lets the keys' own cache misses overlap, which a lock between them stops.
        let hashed: Vec<_> = keys.into_iter().map(|key| (self.core.hash(key), key)).collect();
        hashed
            .into_iter()
            .map(|(hash, key)| lookup::lookup(&self.core, hash, key, V::clone))
            .collect()
    }
}
