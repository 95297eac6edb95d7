//! Putting an entry in, and taking one out.

use std::hash::{BuildHasher, Hash};
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use equivalent::Equivalent;

use super::budget::Cost;
use super::core::Core;
use super::departures::{Departures, Leaver};
use super::lock::WriteGuard;
use super::locked::Locked;
use super::lookup::Place;
use super::record::Hold;
use super::room::Need;
use super::shard::{Shard, Terms};
use super::stats::{Admission, RemovalCause};
use super::timers::Lease;
use crate::policy::Priority;
use crate::sim::EventKind;

/// Each write removes this many expired entries, which outpaces the one that it adds.
const EXPIRED_PER_WRITE: usize = 4;

/// What one insert asks for beyond the cache's settings.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[must_use]
pub struct InsertOptions {
    time_to_live: Option<Duration>,
    priority: Priority,
    keeps_deadline: bool,
}

impl InsertOptions {
    /// The options of a plain [`insert`](crate::Cache::insert).
    pub fn new() -> Self {
        Self::default()
    }

    /// A lifetime for this entry, in place of the cache's. `Duration::MAX` means none.
    pub fn time_to_live(mut self, lifetime: Duration) -> Self {
        self.time_to_live = Some(lifetime);
        self
    }

    /// If the key is present, the new value expires when the old one would have. Otherwise it gets
    /// its lifetime as usual.
    pub fn keep_deadline(mut self) -> Self {
        self.keeps_deadline = true;
        self
    }

    /// The entry's priority. The default is [`Priority::Low`].
    pub fn priority(mut self, priority: Priority) -> Self {
        self.priority = priority;
        self
    }
}

/// An entry on its way in, hashed and weighed before any lock is taken.
pub(super) struct Incoming<K, V> {
    /// It stays here until it has a slot, so a rejected one is dropped outside the lock.
    pub(super) entry: Option<(K, V)>,
    pub(super) hash: u64,
    /// `None` if its lifetime is zero.
    pub(super) terms: Option<Terms>,
    pub(super) keeps_deadline: bool,
}

impl<K: Hash + Eq, V, S: BuildHasher> Core<K, V, S> {
    #[inline]
    pub(super) fn terms(&self, key: &K, value: &V, options: InsertOptions) -> Option<Terms> {
        let charge = self.metering.charge::<(K, V)>(self.hooks.scales.weigh(key, value));
        let lifetime = options.time_to_live.or_else(|| self.hooks.lifetime.as_ref()?(key, value));
        let lease = self.expiry.lease(lifetime)?;
        Some(Terms { charge, lease, priority: options.priority, is_stray: false, is_record: false })
    }

    #[inline]
    pub(super) fn incoming(
        &self,
        mut key: K,
        mut value: V,
        options: InsertOptions,
    ) -> Incoming<K, V> {
        let hash = self.hash(&key);
        self.signposts[self.shard_of(hash)].prefetch::<(K, V)>(hash);
        let mut terms = self.terms(&key, &value, options);
        if self.places()
            && let Some(terms) = &mut terms
        {
            self.place(hash, (Some(&mut key), Some(&mut value)), terms);
        }
        Incoming { entry: Some((key, value)), hash, terms, keeps_deadline: options.keeps_deadline }
    }

    #[inline]
    pub(super) fn insert(&self, key: K, value: V, options: InsertOptions) -> Admission {
        let mut incoming = self.incoming(key, value, options);
        let index = self.shard_of(incoming.hash);
        let mut shard = self.shards.write(index);
        let Some(victim) = self.swap_in(&mut shard, &mut incoming) else {
            return self.store_in(index, shard, &mut incoming);
        };
        drop(shard);
        if self.hooks.has_farewells() {
            self.departures().push(victim, RemovalCause::Capacity);
        }
        Admission::Admitted
    }

    #[inline(never)]
    fn store_in(
        &self,
        index: usize,
        shard: WriteGuard<'_, Shard<K, V>>,
        incoming: &mut Incoming<K, V>,
    ) -> Admission {
        let locked = Locked::holding(self, index, shard);
        self.change_locked(locked, |shard, gone| shard.store(incoming, gone), |_| ())
    }

    /// Removes the entry under `key` if any `condition` agrees, and gives it to `finish` once
    /// unlocked. A condition cannot judge a value that is still being loaded, and leaves it be.
    pub(super) fn remove<'a, Q, R>(
        &'a self,
        key: &Q,
        condition: Option<impl FnOnce(&V) -> bool>,
        finish: impl FnOnce(&mut Departures<'a, K, V>, Leaver<K, V>, RemovalCause) -> R,
    ) -> Option<R>
    where
        Q: Hash + Equivalent<K> + ?Sized,
    {
        let (hash, mut gone) = (self.hash(key), self.departures());
        let mut shard = Locked::new(self, self.shard_of(hash));
        if condition.is_none() {
            shard.overtake_load(hash, key, &mut gone);
        }
        shard.expire(EXPIRED_PER_WRITE, &mut gone);
        // Before the removal, so that a `Hash` that panics cannot lose the entry unannounced.
        shard.trim_after_removal();
        let Some(place) = shard.find_live(hash, key, &mut gone) else {
            // A larger cache might have had it.
            self.observe_removal(hash);
            return None;
        };
        condition.is_none_or(|holds| holds(shard.value(place))).then_some(())?;
        shard.overtake_load(hash, key, &mut gone);
        let leaver = shard.take(place, hash, RemovalCause::Removed);
        drop(shard);
        let result = finish(&mut gone, leaver, RemovalCause::Removed);
        // Here, since a result that is already being returned would leak if the listener panicked.
        drop(gone);
        Some(result)
    }
}

impl<K: Hash + Eq, V, S: BuildHasher> super::Cache<K, V, S> {
    /// Stands for an insert of `bytes` that the caller skipped because the cache is too small, so
    /// that a governor or a pool learns what more room would gain.
    pub(crate) fn forgo(&self, key: &impl Hash, bytes: u64) {
        let (core, hash) = (&*self.core, self.core.hash(key));
        let charge = core.metering.charge::<(K, V)>(bytes);
        let terms = Terms {
            charge,
            lease: Lease::ENDLESS,
            priority: Priority::default(),
            is_stray: false,
            is_record: false,
        };
        core.change(core.shard_of(hash), |shard, _| {
            shard.record(EventKind::Fill, hash, terms, Admission::TooLarge)
        });
    }
}

impl<K, V, S> Locked<'_, K, V, S> {
    /// Makes the loads stale whose keys `is_stale` picks.
    pub(super) fn overtake_loads(
        &mut self,
        is_stale: impl Fn(&K) -> bool,
        gone: &mut Departures<'_, K, V>,
    ) {
        for (_, load) in self.loads.0.extract_if(.., |_, load| is_stale(&load.key)) {
            gone.overtake(load.flight);
        }
    }
}

impl<K: Hash + Eq, V, S: BuildHasher> Locked<'_, K, V, S> {
    /// Makes any load of `key` stale.
    #[inline]
    pub(super) fn overtake_load<Q>(&mut self, hash: u64, key: &Q, gone: &mut Departures<'_, K, V>)
    where
        Q: Equivalent<K> + ?Sized,
    {
        if let Some((side_key, _)) = self.loads.find(hash, |load| key.equivalent(&load.key))
            && let Some(load) = self.loads.0.remove(&side_key)
        {
            gone.overtake(load.flight);
        }
    }

    /// Takes the entry at `place` from under its key. Other slots stay as they are.
    #[inline]
    pub(super) fn take(&mut self, place: Place, hash: u64, cause: RemovalCause) -> Leaver<K, V> {
        if matches!(cause, RemovalCause::Removed | RemovalCause::Expired) {
            self.core.observe_removal(hash);
        }
        match place {
            Place::Slot(slot) => match self.park_if_pinned(slot) {
                Some(key) => self.detach(key, cause),
                None => Leaver::Owned(self.remove(slot, hash, cause)),
            },
            Place::Pinned(key) => self.detach(key, cause),
        }
    }

    /// Removes the entry at `place`, and leaves it to `gone`. Slots may change.
    pub(super) fn discard(
        &mut self,
        place: Place,
        hash: u64,
        cause: RemovalCause,
        gone: &mut Departures<'_, K, V>,
    ) {
        gone.push_any(self.take(place, hash, cause), cause);
        self.trim_after_removal();
    }

    /// Stores `incoming`. Admitted or not, no older value stays under its key.
    #[inline]
    pub(super) fn store(
        &mut self,
        incoming: &mut Incoming<K, V>,
        gone: &mut Departures<'_, K, V>,
    ) -> Admission {
        self.store_as(incoming, None, gone)
    }

    /// [`store`](Self::store), and with a `handle` to fill, pinned.
    #[inline]
    pub(super) fn store_as(
        &mut self,
        incoming: &mut Incoming<K, V>,
        handle: Option<&mut Option<Hold<(K, V)>>>,
        gone: &mut Departures<'_, K, V>,
    ) -> Admission {
        let Incoming { ref mut entry, hash, mut terms, keeps_deadline } = *incoming;
        self.expire(EXPIRED_PER_WRITE, gone);
        if terms.is_some_and(|terms| terms.is_stray) {
            self.adopt_a_few(gone);
        }
        if std::mem::needs_drop::<V>() {
            // The first match of the tag is nearly always the value to be replaced. Its trip to
            // memory then overlaps that of the key.
            let likely = self.table().find(hash, |_| true);
            likely.inspect(|(_, (_, old))| self.core.hooks.scales.expect(old));
        }
        let present = entry.as_ref().and_then(|(key, _)| {
            self.overtake_load(hash, key, gone);
            self.find_live(hash, key, gone)
        });
        match (present, &mut terms) {
            (None, _) => self.prepare(hash),
            (Some(place), Some(terms)) if keeps_deadline => {
                terms.lease =
                    self.core.expiry.continued(self.lease(place), terms.lease, self.now());
            }
            _ => {}
        }
        let admission = match (terms, handle) {
            (Some(terms), None) => self.store_unpinned(entry, (hash, terms), present, gone),
            (terms, handle) => {
                if let Some(place) = present {
                    self.discard(place, hash, RemovalCause::Replaced, gone);
                }
                let store = |(terms, handle)| self.store_pinned(entry, (hash, terms), handle, gone);
                terms.zip(handle).map_or(Admission::Expired, store)
            }
        };
        let kind = if present.is_some() { EventKind::Write } else { EventKind::Fill };
        match terms {
            Some(terms) => self.record(kind, hash, terms, admission),
            None => self.counters.rejections += 1,
        }
        admission
    }

    /// Counts an insert, and tells those who size the cache.
    #[inline]
    fn record(&mut self, kind: EventKind, hash: u64, terms: Terms, admission: Admission) {
        let event = self.event(kind, hash, terms);
        if admission.is_admitted() {
            self.counters.inserted(terms.charge.bytes());
        } else {
            self.counters.rejections += 1;
            if event.weight <= self.core.budget.bounds().max_size {
                self.core.refused.store(event.weight, Relaxed);
            }
        }
        self.counters.offered = self.counters.offered.saturating_add(event.weight);
        self.core.observe_store(self, event);
    }

    /// A replacement counts as a use, and keeps the old value's place in the policy.
    #[inline]
    fn store_unpinned(
        &mut self,
        entry: &mut Option<(K, V)>,
        (hash, terms): (u64, Terms),
        present: Option<Place>,
        gone: &mut Departures<'_, K, V>,
    ) -> Admission {
        let mut earned = None;
        if let Some(Place::Slot(slot)) = present
            && self.table().mark(slot).priority() == terms.priority
        {
            let bytes = terms.charge.bytes().saturating_sub(self.entries.charge(slot).bytes());
            if self.layout().suits(terms)
                && self.table().anchor(slot).is_none()
                && self.pay_for(Cost { bytes, entries: 0 }).is_ok()
                && let Some(entry) = entry.take()
            {
                gone.push(self.replace(slot, entry, terms), RemovalCause::Replaced);
                return Admission::Admitted;
            }
            earned = Some(self.table().mark(slot));
        }
        if let Some(place) = present {
            gone.push_any(self.take(place, hash, RemovalCause::Replaced), RemovalCause::Replaced);
        }
        let admission = self.make_room(Need::Slot(terms), gone);
        if let Some(entry) = entry.take_if(|_| admission.is_admitted()) {
            let slot = self.admit(hash, entry, terms, earned);
            if present.is_some() {
                self.touch_slot(slot);
            }
        }
        admission
    }
}
