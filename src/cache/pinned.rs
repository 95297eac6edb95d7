//! Handles that keep an entry in the cache.

use std::fmt;
use std::hash::{BuildHasher, Hash};
use std::marker::PhantomData;
use std::ops::Deref;

use equivalent::Equivalent;

use super::Cache;
use super::engine::lookup;
use super::engine::pinning;
use super::engine::resize;
use super::engine::write;
use super::engine::write::InsertOptions;
use super::load::solo::SoloTicket;
use super::shard::cost::Cost;
use super::shard::hasher::DefaultHashBuilder;
use super::shard::record::{Anchor, Hold};
use super::shard::stats::Admission;

/// A value that is not evicted while this handle, or a clone of it, lives.
///
/// If the entry is removed, replaced or expires meanwhile, the handle stays readable, and its bytes
/// stay charged. It may outlive the cache, and may be dropped anywhere.
pub struct Pinned<K: Hash + Eq, V, S: BuildHasher = DefaultHashBuilder>(
    Hold<(K, V)>,
    PhantomData<fn() -> S>,
);

/// A hit, or after a miss the duty to load the key if that was claimed.
type PinOrClaim<'a, K, V, S> = Result<Pinned<K, V, S>, Option<SoloTicket<'a, K, V, S>>>;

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
    /// The key under which the value was stored.
    pub fn key(this: &Self) -> &K {
        &this.0.record().entry.0
    }
}

impl<K: Hash + Eq, V, S: BuildHasher> Deref for Pinned<K, V, S> {
    type Target = V;

    #[inline]
    fn deref(&self) -> &V {
        &self.0.record().entry.1
    }
}

impl<K: Hash + Eq, V, S: BuildHasher> Clone for Pinned<K, V, S> {
    fn clone(&self) -> Self {
        Self(self.0.clone(), PhantomData)
    }
}

impl<K: Hash + Eq, V: fmt::Debug, S: BuildHasher> fmt::Debug for Pinned<K, V, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Pinned").field(&**self).finish()
    }
}

impl<K: Hash + Eq, V, S: BuildHasher> Cache<K, V, S> {
    /// The handle for a hold that may have put the cache over its capacity.
    pub(super) fn handle(&self, hold: Hold<(K, V)>) -> Pinned<K, V, S> {
        resize::make_up_for(&self.core, Cost { bytes: hold.record().bytes, entries: 1 });
        Pinned(hold, PhantomData)
    }

    /// Looks `key` up, and pins its entry.
    ///
    /// The first pin of an entry locks its shard, and moves the entry to an allocation of its own.
    /// After that, under [`Adaptive`](crate::Policy::Adaptive) and [`Clock`](crate::Policy::Clock),
    /// taking a handle costs a lookup and allocates nothing. Dropping one takes a lock only if it
    /// is the last of an entry that was removed, or was due for eviction, while it was held.
    ///
    /// ```
    /// let pages = bellows_cache::Cache::new(1);
    /// pages.insert(1, "one");
    /// let page = pages.get_pinned(&1).unwrap();
    /// pages.insert(2, "two");
    /// assert_eq!((*page, pages.get(&1)), ("one", Some("one")));
    /// ```
    #[inline(always)]
    pub fn get_pinned<Q>(&self, key: &Q) -> Option<Pinned<K, V, S>>
    where
        Q: Hash + Equivalent<K> + ?Sized,
    {
        let hash = self.core.hash(key);
        match lookup::try_pin(&self.core, hash, key, |_| ()) {
            Some(hold) => hold.ok().map(|hold| Pinned(hold, PhantomData)),
            None => self.pin_by_detour(hash, key),
        }
    }

    /// [`get_pinned`](Self::get_pinned) that claims the load of a missing key, if it
    /// `may_claim` and that is easy.
    #[inline(always)]
    pub(crate) fn pin_or_claim(&self, key: K, may_claim: bool) -> PinOrClaim<'_, K, V, S>
    where
        K: Copy,
        V: Clone,
    {
        let (core, hash) = (&*self.core, self.core.hash(&key));
        match lookup::try_pin(core, hash, &key, |shard| {
            may_claim.then(|| SoloTicket::claim(core, shard, (hash, key)))?
        }) {
            Some(hold) => hold.map(|hold| Pinned(hold, PhantomData)),
            None => self.pin_by_detour(hash, &key).ok_or(None),
        }
    }

    #[cold]
    #[inline(never)]
    fn pin_by_detour<Q>(&self, hash: u64, key: &Q) -> Option<Pinned<K, V, S>>
    where
        Q: Equivalent<K> + ?Sized,
    {
        if self.core.lookups_lock {
            let hold = lookup::lookup_locking(&self.core, hash, key, |shard, place| {
                pinning::pin(shard, place, hash)
            });
            return hold.map(|hold| self.handle(hold));
        }
        match lookup::lookup_place(&self.core, hash, key, |shard, place, _| {
            shard.anchor(place).map(Anchor::hold)
        })? {
            Some(hold) => Some(Pinned(hold, PhantomData)),
            None => self.pin_uncounted(hash, key),
        }
    }

    #[cold]
    pub(super) fn pin_uncounted<Q>(&self, hash: u64, key: &Q) -> Option<Pinned<K, V, S>>
    where
        Q: Equivalent<K> + ?Sized,
    {
        let hold = self.core.change(self.core.shard_of(hash), |shard, gone| {
            lookup::find_live(shard, hash, key, gone).map(|place| pinning::pin(shard, place, hash))
        });
        hold.map(|hold| self.handle(hold))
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
        let mut incoming = write::incoming(&self.core, key, value, options);
        incoming.terms.iter_mut().for_each(|terms| terms.is_record = true);
        match write::insert_pinned(&self.core, &mut incoming) {
            Ok(hold) => Ok(self.handle(hold)),
            Err(reason) => {
                let (_, value) = incoming.entry.expect("an entry that is refused stays");
                Err(Refused { value, reason })
            }
        }
    }
}

impl<K, V, S> Cache<K, V, S> {
    /// The part of [`usage`](Self::usage) in pinned entries, including those that were removed or
    /// replaced while pinned.
    pub fn pinned_usage(&self) -> u64 {
        self.core.budget.unevictable().saturating_sub(self.external_usage())
    }

    /// Switches the [strict limit](crate::CacheBuilder::strict_capacity_limit) on or off.
    pub fn set_strict_capacity_limit(&self, strict: bool) {
        self.core.budget.set_strict(strict);
    }
}
