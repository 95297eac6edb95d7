//! Handles that keep an entry in the cache.

use std::fmt;
use std::hash::{BuildHasher, Hash};
use std::marker::PhantomData;
use std::ops::Deref;

use equivalent::Equivalent;

use super::engine::core::Core;
use super::engine::lookup;
use super::engine::pinning;
use super::engine::resize;
use super::engine::write;
use super::engine::write::InsertOptions;
use super::load::solo::{SoloClaim, SoloTicket};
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
pub(crate) type PinOrClaim<'a, K, V, S> = Result<Pinned<K, V, S>, Option<SoloTicket<'a, K, V, S>>>;

/// A value that [`Cache::insert_pinned`](crate::Cache::insert_pinned) hands back.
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
    /// The handle for a hold that may have put the cache over its capacity.
    pub(super) fn admitted(core: &Core<K, V, S>, hold: Hold<(K, V)>) -> Self {
        resize::make_up_for(core, Cost { bytes: hold.record().bytes, entries: 1 });
        Self(hold, PhantomData)
    }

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

#[inline(always)]
pub(super) fn get<K: Hash + Eq, V, S: BuildHasher, Q>(
    core: &Core<K, V, S>,
    key: &Q,
) -> Option<Pinned<K, V, S>>
where
    Q: Hash + Equivalent<K> + ?Sized,
{
    let hash = core.hash(key);
    match lookup::try_pin(core, hash, key, |_, _, _| ()) {
        Some(hold) => hold.ok().map(|hold| Pinned(hold, PhantomData)),
        None => get_by_detour(core, hash, key),
    }
}

/// [`get`] that claims the load of a missing key, if it `may_claim` and that is easy.
#[inline(always)]
pub(super) fn get_or_claim<K: Hash + Eq + Copy, V: Clone, S: BuildHasher>(
    core: &Core<K, V, S>,
    key: K,
    may_claim: bool,
) -> PinOrClaim<'_, K, V, S> {
    let hash = core.hash(&key);
    let claim =
        move |shard: &_, hash, key: &K| may_claim.then(|| SoloClaim::make(shard, hash, *key))?;
    match lookup::try_pin(core, hash, &key, claim) {
        Some(Ok(hold)) => Ok(Pinned(hold, PhantomData)),
        Some(Err(claim)) => Err(claim.map(|claim| SoloTicket::new(core, (hash, key), claim))),
        None => get_by_detour(core, hash, &key).ok_or(None),
    }
}

#[cold]
#[inline(never)]
fn get_by_detour<K: Hash + Eq, V, S: BuildHasher, Q>(
    core: &Core<K, V, S>,
    hash: u64,
    key: &Q,
) -> Option<Pinned<K, V, S>>
where
    Q: Equivalent<K> + ?Sized,
{
    if core.lookups_lock {
        let hold = lookup::lookup_locking(core, hash, key, |shard, place| {
            pinning::pin(shard, place, hash)
        });
        return hold.map(|hold| Pinned::admitted(core, hold));
    }
    match lookup::lookup_place(core, hash, key, |shard, place, _| {
        shard.anchor(place).map(Anchor::hold)
    })? {
        Some(hold) => Some(Pinned(hold, PhantomData)),
        None => get_uncounted(core, hash, key),
    }
}

#[cold]
pub(super) fn get_uncounted<K: Hash + Eq, V, S: BuildHasher, Q>(
    core: &Core<K, V, S>,
    hash: u64,
    key: &Q,
) -> Option<Pinned<K, V, S>>
where
    Q: Equivalent<K> + ?Sized,
{
    let hold = core.change(core.shard_of(hash), |shard, gone| {
        lookup::find_live(shard, hash, key, gone).map(|place| pinning::pin(shard, place, hash))
    });
    hold.map(|hold| Pinned::admitted(core, hold))
}

pub(super) fn insert<K: Hash + Eq, V, S: BuildHasher>(
    core: &Core<K, V, S>,
    key: K,
    value: V,
    options: InsertOptions,
) -> Result<Pinned<K, V, S>, Refused<V>> {
    let mut incoming = write::incoming(core, key, value, options);
    incoming.terms.iter_mut().for_each(|terms| terms.is_record = true);
    match write::insert_pinned(core, &mut incoming) {
        Ok(hold) => Ok(Pinned::admitted(core, hold)),
        Err(reason) => {
            let (_, value) = incoming.entry.expect("an entry that is refused stays");
            Err(Refused { value, reason })
        }
    }
}
