//! Handles that keep an entry in the cache.

use std::fmt;
use std::hash::{BuildHasher, Hash};
use std::ops::Deref;
use std::sync::Arc;

use equivalent::Equivalent;

use super::Cache;
use super::budget::{Cost, Unit};
use super::core::Core;
use super::hasher::DefaultHashBuilder;
use super::locked::Locked;
use super::lookup::Place;
use super::pins::Record;
use super::stats::Admission;
use super::store::InsertOptions;
use crate::sync::block_on;

/// A value, and its pin if it is in the cache.
type Loaded<K, V, S> = (V, Option<Pinned<K, V, S>>);

/// A value that is not evicted while this handle, or a clone of it, lives.
///
/// If the entry is removed, replaced or expires meanwhile, the handle stays readable, and its bytes
/// stay charged. It may outlive the cache. Dropping it takes a shard's lock, so do not drop it from
/// [code that runs under one](Cache#code-that-runs-under-a-lock).
pub struct Pinned<K: Hash + Eq, V, S: BuildHasher = DefaultHashBuilder> {
    core: Arc<Core<K, V, S>>,
    /// `None` only before the handle is handed out. It is filled in under the lock, so that a panic
    /// on the way out still unpins.
    record: Option<Arc<Record<K, V>>>,
}

/// A value that [`Cache::insert_pinned`] hands back.
#[derive(thiserror::Error)]
#[error("the cache refused a pinned entry: {}", match .reason {
    Admission::TooLarge => "it is larger than the capacity",
    Admission::Expired => "its lifetime is zero",
    _ => "pinned entries and external charges leave too little room",
})]
#[non_exhaustive]
pub struct Refused<V> {
    /// The value, untouched.
    pub value: V,
    /// Why it was not admitted.
    pub reason: Admission,
}

impl<V> fmt::Debug for Refused<V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Refused").field("reason", &self.reason).finish_non_exhaustive()
    }
}

impl<K: Hash + Eq, V, S: BuildHasher> Pinned<K, V, S> {
    fn entry(&self) -> &(K, V) {
        &self.record.as_ref().expect("only filled handles are handed out").entry
    }

    /// The key under which the value was stored.
    pub fn key(this: &Self) -> &K {
        &this.entry().0
    }

    /// The handle if it was filled, after evicting whatever that put over the capacity.
    fn filled(self) -> Option<Self> {
        self.core.make_up_for(Cost { bytes: self.record.as_ref()?.bytes, entries: 1 });
        Some(self)
    }

    fn fill(&mut self, shard: &mut Locked<'_, K, V, S>, place: Place, hash: u64) {
        match place {
            Place::Slot(slot) => shard.pin_slot(slot, hash, &mut self.record),
            Place::Pinned(key) => self.record = Some(Arc::clone(&shard.pins.0[&key].record)),
        }
    }
}

impl<K: Hash + Eq, V, S: BuildHasher> Deref for Pinned<K, V, S> {
    type Target = V;

    fn deref(&self) -> &V {
        &self.entry().1
    }
}

impl<K: Hash + Eq, V, S: BuildHasher> Clone for Pinned<K, V, S> {
    fn clone(&self) -> Self {
        Self { core: Arc::clone(&self.core), record: self.record.clone() }
    }
}

impl<K: Hash + Eq, V, S: BuildHasher> Drop for Pinned<K, V, S> {
    fn drop(&mut self) {
        let (core, Some(record)) = (&*self.core, self.record.take()) else { return };
        let (index, bytes) = (core.shard_of(record.hash), record.bytes);
        if let Some(detached) = core.change(index, |shard, gone| shard.unpin(record, gone)) {
            core.departures().let_go(detached);
        }
        core.make_up_for(Cost { bytes, entries: 1 });
    }
}

impl<K: Hash + Eq, V: fmt::Debug, S: BuildHasher> fmt::Debug for Pinned<K, V, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Pinned").field(&**self).finish()
    }
}

impl<K: Hash + Eq, V, S: BuildHasher> Cache<K, V, S> {
    fn empty_handle(&self) -> Pinned<K, V, S> {
        Pinned { core: Arc::clone(&self.core), record: None }
    }

    /// Looks `key` up, and pins its entry. Unlike [`get`](Self::get), it locks the shard under
    /// every policy.
    pub fn get_pinned<Q>(&self, key: &Q) -> Option<Pinned<K, V, S>>
    where
        Q: Hash + Equivalent<K> + ?Sized,
    {
        let (hash, mut handle) = (self.core.hash(key), self.empty_handle());
        self.core.lookup_locking(hash, key, |shard, place| handle.fill(shard, place, hash));
        handle.filled()
    }

    /// Stores `value` under `key`, and pins it. Without a
    /// [strict limit](crate::CacheBuilder::strict_capacity_limit) it may take the cache over its
    /// capacity.
    ///
    /// # Errors
    /// Under a strict limit, if it would not fit with everything unpinned evicted. As with
    /// [`insert`](Self::insert), no older value stays under the key.
    pub fn insert_pinned(&self, key: K, value: V) -> Result<Pinned<K, V, S>, Refused<V>> {
        self.insert_pinned_with(key, value, InsertOptions::new())
    }

    /// [`insert_pinned`](Self::insert_pinned) with options for this entry.
    ///
    /// # Errors
    /// As for [`insert_pinned`](Self::insert_pinned), or if its lifetime is zero.
    pub fn insert_pinned_with(
        &self,
        key: K,
        value: V,
        options: InsertOptions,
    ) -> Result<Pinned<K, V, S>, Refused<V>> {
        let (mut incoming, mut handle) =
            (self.core.incoming(key, value, options), self.empty_handle());
        let reason = self.core.change(self.core.shard_of(incoming.hash), |shard, gone| {
            shard.store_as(&mut incoming, Some(&mut handle.record), gone)
        });
        match incoming.entry {
            Some((_, value)) => Err(Refused { value, reason }),
            None => Ok(handle.filled().expect("an admitted entry fills the handle")),
        }
    }

    /// What follows a miss of [`get_pinned`](Self::get_pinned): loads once, and returns the value
    /// with its pin if it is in the cache.
    pub(crate) fn load_pinned<E>(
        &self,
        key: K,
        options: InsertOptions,
        load: impl FnOnce() -> Result<V, E>,
    ) -> Result<Loaded<K, V, S>, E>
    where
        K: Clone,
        V: Clone,
    {
        let (core, mut handle) = (&*self.core, self.empty_handle());
        let value = match block_on(self.await_turn(key.clone())) {
            Err(ticket) => {
                let mut value = block_on(ticket.run(async { load() }))?;
                ticket.fulfil_as(&mut value, options, Some(&mut handle.record));
                return Ok((value, handle.filled()));
            }
            Ok(value) => value,
        };
        let hash = core.hash(&key);
        core.change(core.shard_of(hash), |shard, gone| {
            shard.find_live(hash, &key, gone).map(|place| handle.fill(shard, place, hash))
        });
        let handle = handle.filled();
        Ok((handle.as_deref().cloned().unwrap_or(value), handle))
    }
}

impl<K, V, S> Cache<K, V, S> {
    /// The part of [`usage`](Self::usage) in pinned entries, including those that were removed or
    /// replaced while pinned.
    pub fn pinned_usage(&self) -> u64 {
        self.core.budget.held(Unit::Bytes).saturating_sub(self.external_usage())
    }

    /// Switches the [strict limit](crate::CacheBuilder::strict_capacity_limit) on or off.
    pub fn set_strict_capacity_limit(&self, strict: bool) {
        self.core.budget.set_strict(strict);
    }
}
