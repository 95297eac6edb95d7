//! Finding an entry.

use std::hash::{BuildHasher, Hash};

use equivalent::Equivalent;

use super::core::Core;
use super::departures::Departures;
use super::lock::Tally;
use super::locked::Locked;
use super::pins::Pin;
use super::record::Anchor;
use super::shard::Shard;
use super::side_map::SideKey;
use super::stats::RemovalCause;
use super::timers::{Lease, NEVER, Time};
use crate::allocator::Section;
use crate::policy::Slot;
use crate::sim::{Event, EventKind};

/// Where an entry is, for as long as its shard stays locked and unchanged.
#[derive(Clone, Copy)]
pub(super) enum Place {
    Slot(Slot),
    Pinned(SideKey),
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

    #[inline]
    fn find_pinned<Q>(&self, hash: u64, key: &Q) -> Option<(SideKey, &Pin<K, V>)>
    where
        Q: Equivalent<K> + ?Sized,
    {
        self.pins.find(hash, |pin| key.equivalent(&pin.entry().0))
    }

    /// The entry under `key`, expired or not, and its deadline.
    #[inline]
    fn locate<Q>(&self, hash: u64, key: &Q) -> Option<(Place, Time)>
    where
        Q: Equivalent<K> + ?Sized,
    {
        match self.find(hash, key) {
            Some((slot, _)) => Some((Place::Slot(slot), self.entries.timers.lease(slot).deadline)),
            None => {
                self.find_pinned(hash, key).map(|(key, pin)| (Place::Pinned(key), pin.deadline()))
            }
        }
    }

    #[inline]
    pub(super) fn entry(&self, place: Place) -> &(K, V) {
        match place {
            Place::Slot(slot) => self.table().get(slot),
            Place::Pinned(key) => self.pins.0[&key].entry(),
        }
    }

    /// The entry's record, if it has one.
    #[inline]
    pub(super) fn anchor(&self, place: Place) -> Option<&Anchor<(K, V)>> {
        match place {
            Place::Slot(slot) => self.table().anchor(slot),
            Place::Pinned(key) => Some(&self.pins.0[&key].anchor),
        }
    }

    pub(super) fn lease(&self, place: Place) -> Lease {
        match place {
            Place::Slot(slot) => self.entries.timers.lease(slot),
            Place::Pinned(key) => self.pins.0[&key].lease(),
        }
    }

    #[inline]
    pub(super) fn value(&self, place: Place) -> &V {
        &self.entry(place).1
    }
}

impl<K: Hash + Eq, V, S: BuildHasher> Locked<'_, K, V, S> {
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
        let (place, deadline) = self.locate(hash, key)?;
        if deadline != NEVER && deadline <= self.now() {
            self.discard(place, hash, RemovalCause::Expired, gone);
            return None;
        }
        Some(place)
    }

    /// Counts as a use of the entry at `place`.
    #[inline]
    fn touch(&mut self, place: Place) {
        let until =
            self.core.metering.idles.then(|| self.core.expiry.after_use(self.now())).flatten();
        match place {
            Place::Pinned(key) => self.pins.0[&key].touch(until),
            Place::Slot(slot) => {
                if let Some(until) = until.filter(|_| self.table().mark(slot).is_timed()) {
                    self.entries.timers.extend(slot, until);
                }
                self.touch_slot(slot);
            }
        }
    }
}

impl<K: Hash + Eq, V, S: BuildHasher> Core<K, V, S> {
    /// The hit path: counts the lookup, and tells the policy. `read` must be brief and take no lock,
    /// since some policies run it with the shard locked.
    #[inline(always)]
    pub(super) fn lookup<Q, R>(&self, hash: u64, key: &Q, read: impl FnOnce(&V) -> R) -> Option<R>
    where
        Q: Equivalent<K> + ?Sized,
    {
        self.lookup_place(
            hash,
            key,
            #[inline(always)]
            |_, _, value| read(value),
        )
    }

    /// [`lookup`](Self::lookup) for a `read` that may take long, or read caches itself.
    #[inline(always)]
    pub(super) fn lookup_sharing<Q, R>(
        &self,
        hash: u64,
        key: &Q,
        read: impl FnOnce(&V) -> R,
    ) -> Option<R>
    where
        Q: Equivalent<K> + ?Sized,
    {
        if self.lookups_lock {
            self.lookup_by_detour(hash, key, |_, _, _| ())?;
            return self.peek_at(hash, key, |shard, place| read(shard.value(place)));
        }
        self.lookup(hash, key, read)
    }

    #[inline(always)]
    pub(super) fn lookup_place<Q, R>(
        &self,
        hash: u64,
        key: &Q,
        read: impl FnOnce(&Shard<K, V>, Place, &V) -> R,
    ) -> Option<R>
    where
        Q: Equivalent<K> + ?Sized,
    {
        let found = match self.observers.is_detour(hash) {
            true => self.lookup_by_detour(hash, key, read),
            false => self.shards.read(
                self.shard_of(hash),
                Tally::Counted,
                #[inline(always)]
                |shard| self.hit(shard, hash, key).map(|(place, value)| read(shard, place, value)),
            ),
        };
        if self.expiry.is_left_to_readers() {
            self.reclaim_after_lookup(self.shard_of(hash), found.is_some());
        }
        found
    }

    #[inline(never)]
    fn lookup_by_detour<Q, R>(
        &self,
        hash: u64,
        key: &Q,
        read: impl FnOnce(&Shard<K, V>, Place, &V) -> R,
    ) -> Option<R>
    where
        Q: Equivalent<K> + ?Sized,
    {
        if self.lookups_lock && !Section::is_entered() {
            return self
                .lookup_locking(hash, key, |shard, place| read(shard, place, shard.value(place)));
        }
        // Under another lock, waiting for this one could deadlock. The policy may miss a hit instead.
        if self.lookups_lock
            && let Some(mut shard) = Locked::try_new(self, self.shard_of(hash))
            && let Some((place, deadline)) = shard.locate(hash, key)
            && self.expiry.is_alive(deadline)
        {
            shard.touch(place);
        }
        self.shards.read(self.shard_of(hash), Tally::Counted, |shard| {
            let found = self.hit(shard, hash, key);
            if self.observers.samples(hash) {
                self.observe_lookup(shard, hash, found.map(|(place, _)| place));
            }
            found.map(|(place, value)| read(shard, place, value))
        })
    }

    fn observe_lookup(&self, shard: &Shard<K, V>, hash: u64, found: Option<Place>) {
        self.observe(match found {
            None => Event::weightless(EventKind::Miss, hash),
            Some(Place::Slot(slot)) => shard.event(EventKind::Hit, hash, shard.terms(slot)),
            Some(Place::Pinned(key)) => shard.event(EventKind::Hit, hash, shard.pins.0[&key].terms),
        });
    }

    /// A lookup under the shared lock.
    #[inline(always)]
    fn hit<'a, Q>(&self, shard: &'a Shard<K, V>, hash: u64, key: &Q) -> Option<(Place, &'a V)>
    where
        Q: Equivalent<K> + ?Sized,
    {
        let Some((slot, value)) = shard.find(hash, key) else {
            return if shard.pins.0.is_empty() { None } else { self.hit_pinned(shard, hash, key) };
        };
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
        Some((Place::Slot(slot), value))
    }

    #[inline(never)]
    fn hit_pinned<'a, Q>(
        &self,
        shard: &'a Shard<K, V>,
        hash: u64,
        key: &Q,
    ) -> Option<(Place, &'a V)>
    where
        Q: Equivalent<K> + ?Sized,
    {
        let (key, pin) =
            shard.find_pinned(hash, key).filter(|(_, pin)| self.expiry.is_alive(pin.deadline()))?;
        pin.touch(self.metering.idles.then(|| self.expiry.after_use(self.expiry.now())).flatten());
        Some((Place::Pinned(key), &pin.entry().1))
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
        then: impl FnOnce(&mut Locked<'_, K, V, S>, Place) -> R,
    ) -> Option<R>
    where
        Q: Equivalent<K> + ?Sized,
    {
        let injected = self.injection.as_ref().is_some_and(|injection| injection.strikes());
        self.change(self.shard_of(hash), |shard, gone| {
            let found = shard.find_live(hash, key, gone);
            self.shards.count(found.is_some() && !injected);
            if self.observers.samples(hash) {
                self.observe_lookup(shard, hash, found);
            }
            let place = found?;
            if injected {
                shard.discard(place, hash, RemovalCause::Injected, gone);
                return None;
            }
            shard.touch(place);
            Some(then(shard, place))
        })
    }

    /// Looks without leaving a trace.
    pub(super) fn peek<Q, R>(&self, key: &Q, read: impl FnOnce(&V) -> R) -> Option<R>
    where
        Q: Hash + Equivalent<K> + ?Sized,
    {
        self.peek_at(self.hash(key), key, |shard, place| read(shard.value(place)))
    }

    pub(super) fn peek_at<Q, R>(
        &self,
        hash: u64,
        key: &Q,
        read: impl FnOnce(&Shard<K, V>, Place) -> R,
    ) -> Option<R>
    where
        Q: Equivalent<K> + ?Sized,
    {
        self.shards.read(self.shard_of(hash), Tally::Uncounted, |shard| {
            let (place, deadline) = shard.locate(hash, key)?;
            self.expiry.is_alive(deadline).then(|| read(shard, place))
        })
    }
}
