//! Finding an entry.

use std::hash::{BuildHasher, Hash};

use equivalent::Equivalent;

use super::core::Core;
use super::departures::Departures;
use super::lock::Tally;
use super::locked::Locked;
use super::shard::Shard;
use super::stats::RemovalCause;
use crate::policy::Slot;

/// Where an entry is, for as long as its shard stays locked and unchanged.
pub(super) enum Place {
    Slot(Slot),
}

impl<K, V> Shard<K, V> {
    /// The entry in the table, expired or not.
    #[inline(always)]
    pub(super) fn find<Q>(&self, hash: u64, key: &Q) -> Option<(Slot, &V)>
    where
        Q: Equivalent<K> + ?Sized,
    {
        let (slot, (_, value)) = self.table().find(hash, |(stored, _)| key.equivalent(stored))?;
        Some((slot, value))
    }

    pub(super) fn value<'a>(&'a self, place: &'a Place) -> &'a V {
        let Place::Slot(slot) = place;
        &self.table().get(*slot).1
    }
}

impl<K: Hash, V, S: BuildHasher> Locked<'_, K, V, S> {
    /// The entry under `key`. An expired one is removed instead.
    #[inline]
    pub(super) fn find_live<Q>(
        &mut self,
        hash: u64,
        key: &Q,
        gone: &mut Departures<'_, K, V>,
    ) -> Option<Place>
    where
        Q: Equivalent<K> + ?Sized,
    {
        let (slot, _) = self.find(hash, key)?;
        if self.table().mark(slot).is_timed()
            && self.entries.timers.lease(slot).deadline <= self.now()
        {
            gone.push(self.extract(slot, hash, RemovalCause::Expired), RemovalCause::Expired);
            return None;
        }
        Some(Place::Slot(slot))
    }

    /// Counts as a use of the entry at `place`.
    pub(super) fn touch(&mut self, place: &Place) {
        let Place::Slot(slot) = *place;
        if self.table().mark(slot).is_timed()
            && let Some(until) = self.core.expiry.after_use(self.now())
        {
            self.entries.timers.extend(slot, until);
        }
        let shard = &mut **self;
        shard.evictor.touch(&shard.entries, slot);
    }
}

impl<K: Hash + Eq, V, S: BuildHasher> Core<K, V, S> {
    /// The hit path: counts the lookup, and tells the policy.
    #[inline(always)]
    pub(super) fn lookup<Q, R>(&self, hash: u64, key: &Q, read: impl FnOnce(&V) -> R) -> Option<R>
    where
        Q: Equivalent<K> + ?Sized,
    {
        if self.lookups_lock {
            return self.lookup_locking(hash, key, |shard, place, _| read(shard.value(&place)));
        }
        self.shards.read(
            self.shard_of(hash),
            Tally::Counted,
            #[inline(always)]
            |shard| {
                let (slot, value) = shard.find(hash, key)?;
                // One test covers both, so a cache with no deadlines pays nothing for them.
                let mark = shard.table().mark(slot);
                if !mark.is_warm_and_untimed() {
                    if mark.is_timed() && !self.renew(shard, slot) {
                        return None;
                    }
                    if !mark.is_warm() {
                        shard.table().set_mark(slot, mark.used());
                    }
                }
                Some(read(value))
            },
        )
    }

    /// Whether the entry is still alive. If so, it is no longer idle.
    #[inline(never)]
    fn renew(&self, shard: &Shard<K, V>, slot: Slot) -> bool {
        let (timers, now) = (&shard.entries.timers, self.expiry.now());
        let alive = now < timers.lease(slot).deadline;
        if let Some(until) = self.expiry.after_use(now).filter(|_| alive) {
            timers.extend(slot, until);
        }
        alive
    }

    /// A lookup with the shard locked, which `then` can go on to change.
    #[inline(never)]
    pub(super) fn lookup_locking<Q, R>(
        &self,
        hash: u64,
        key: &Q,
        then: impl FnOnce(&mut Locked<'_, K, V, S>, Place, &mut Departures<'_, K, V>) -> R,
    ) -> Option<R>
    where
        Q: Equivalent<K> + ?Sized,
    {
        let injected = self.injection.as_ref().is_some_and(|injection| injection.strikes());
        self.change(self.shard_of(hash), |shard, gone| {
            let found = shard.find_live(hash, key, gone);
            shard.counters.lookups[usize::from(found.is_some() && !injected)] += 1;
            let place = found?;
            if injected {
                shard.discard(place, hash, RemovalCause::Injected, gone);
                return None;
            }
            shard.touch(&place);
            Some(then(shard, place, gone))
        })
    }

    /// Looks without leaving a trace.
    pub(super) fn peek<Q, R>(&self, key: &Q, read: impl FnOnce(&V) -> R) -> Option<R>
    where
        Q: Hash + Equivalent<K> + ?Sized,
    {
        let hash = self.hash(key);
        self.shards.read(self.shard_of(hash), Tally::Uncounted, |shard| {
            let (slot, value) = shard.find(hash, key)?;
            self.expiry.is_alive(shard.entries.timers.lease(slot).deadline).then(|| read(value))
        })
    }
}
