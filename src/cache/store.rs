//! Putting an entry in, and taking one out.

use std::hash::{BuildHasher, Hash};
use std::time::Duration;

use equivalent::Equivalent;

use super::budget::Cost;
use super::core::Core;
use super::departures::Departures;
use super::locked::Locked;
use super::lookup::Place;
use super::shard::Terms;
use super::stats::{Admission, RemovalCause};

/// Each write removes this many expired entries, which outpaces the one that it adds.
const EXPIRED_PER_WRITE: usize = 4;

/// What one insert asks for beyond the cache's settings.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[must_use]
pub struct InsertOptions {
    time_to_live: Option<Duration>,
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
}

/// An entry on its way in, hashed and weighed before any lock is taken.
pub(super) struct Incoming<K, V> {
    /// It stays here until it has a slot, so a rejected one is dropped outside the lock.
    pub(super) entry: Option<(K, V)>,
    pub(super) hash: u64,
    /// `None` if its lifetime is zero.
    pub(super) terms: Option<Terms>,
}

impl<K: Hash + Eq, V, S: BuildHasher> Core<K, V, S> {
    #[inline]
    pub(super) fn terms(&self, key: &K, value: &V, options: InsertOptions) -> Option<Terms> {
        let charge = self.metering.charge::<(K, V)>(self.hooks.weigher.weigh(key, value));
        let lifetime = options.time_to_live.or_else(|| self.hooks.lifetime.as_ref()?(key, value));
        let lease = self.expiry.lease(lifetime)?;
        Some(Terms { charge, lease })
    }

    #[inline]
    pub(super) fn incoming(&self, key: K, value: V, options: InsertOptions) -> Incoming<K, V> {
        let (hash, terms) = (self.hash(&key), self.terms(&key, &value, options));
        Incoming { entry: Some((key, value)), hash, terms }
    }

    #[inline]
    pub(super) fn insert(&self, key: K, value: V, options: InsertOptions) -> Admission {
        let mut incoming = self.incoming(key, value, options);
        self.change(self.shard_of(incoming.hash), |shard, gone| shard.store(&mut incoming, gone))
    }

    /// Removes the entry under `key` if `condition` agrees, and shows it to the listener.
    pub(super) fn remove_if<Q>(&self, key: &Q, condition: impl FnOnce(&V) -> bool) -> Option<V>
    where
        Q: Hash + Equivalent<K> + ?Sized,
    {
        let (hash, mut removed) = (self.hash(key), None);
        let mut gone = self.departures();
        {
            let mut shard = Locked::new(self, self.shard_of(hash));
            shard.overtake_load(hash, key, &mut gone);
            shard.expire(EXPIRED_PER_WRITE, &mut gone);
            let place = shard.find_live(hash, key, &mut gone)?;
            if condition(shard.value(&place)) {
                let Place::Slot(slot) = place;
                removed = Some(shard.extract(slot, hash, RemovalCause::Removed));
            }
        }
        removed.inspect(|entry| gone.announce(entry, RemovalCause::Removed)).map(|(_, value)| value)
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

    /// Removes the entry at `place`, and leaves it to `gone`. Slots may change.
    pub(super) fn discard(
        &mut self,
        place: Place,
        hash: u64,
        cause: RemovalCause,
        gone: &mut Departures<'_, K, V>,
    ) {
        let Place::Slot(slot) = place;
        gone.push(self.remove(slot, hash, cause), cause);
        self.trim_after_removal();
    }

    /// Stores `incoming`. Admitted or not, no older value stays under its key.
    #[inline]
    pub(super) fn store(
        &mut self,
        incoming: &mut Incoming<K, V>,
        gone: &mut Departures<'_, K, V>,
    ) -> Admission {
        let Incoming { hash, terms, .. } = *incoming;
        self.expire(EXPIRED_PER_WRITE, gone);
        let present = incoming.entry.as_ref().and_then(|(key, _)| {
            self.overtake_load(hash, key, gone);
            self.find_live(hash, key, gone)
        });
        let mut earned = None;
        if let Some(Place::Slot(slot)) = present {
            let old_charge = self.entries.charge(slot).bytes();
            if let Some(terms) = terms
                && self.layout().suits(terms)
                && let bytes = terms.charge.bytes().saturating_sub(old_charge)
                && self.pay_for(Cost { bytes, entries: 0 }).is_ok()
                && let Some(entry) = incoming.entry.take()
            {
                gone.push(self.replace(slot, entry, terms), RemovalCause::Replaced);
                self.counters.inserted(terms.charge.bytes());
                return Admission::Admitted;
            }
            earned = Some(self.table().mark(slot));
            gone.push(self.remove(slot, hash, RemovalCause::Replaced), RemovalCause::Replaced);
        }
        let admission = terms.map_or(Admission::Expired, |terms| self.make_room(terms, gone));
        match incoming.entry.take_if(|_| admission.is_admitted()).zip(terms) {
            Some((entry, terms)) => {
                self.insert(hash, entry, terms, earned);
                self.counters.inserted(terms.charge.bytes());
            }
            None => self.counters.rejections += 1,
        }
        admission
    }
}
