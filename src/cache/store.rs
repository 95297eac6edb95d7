//! Putting an entry in, and taking one out.

use std::hash::{BuildHasher, Hash};

use equivalent::Equivalent;

use super::budget::Cost;
use super::core::Core;
use super::departures::Departures;
use super::layout::Charge;
use super::locked::Locked;
use super::stats::{Admission, RemovalCause};

/// An entry on its way in, hashed and weighed before any lock is taken.
pub(super) struct Incoming<K, V> {
    /// It stays here until it has a slot, so a rejected one is dropped outside the lock.
    pub(super) entry: Option<(K, V)>,
    pub(super) hash: u64,
    charge: Charge,
}

impl<K: Hash + Eq, V, S: BuildHasher> Core<K, V, S> {
    #[inline]
    pub(super) fn incoming(&self, hash: u64, key: K, value: V) -> Incoming<K, V> {
        let charge = self.metering.charge::<(K, V)>(self.weigher.weigh(&key, &value));
        Incoming { entry: Some((key, value)), hash, charge }
    }

    #[inline]
    pub(super) fn insert(&self, key: K, value: V) -> Admission {
        let mut incoming = self.incoming(self.hash(&key), key, value);
        self.change(self.shard_of(incoming.hash), |shard, gone| shard.store(&mut incoming, gone))
    }

    pub(super) fn remove<Q>(&self, key: &Q) -> Option<V>
    where
        Q: Hash + Equivalent<K> + ?Sized,
    {
        let hash = self.hash(key);
        let (_key, value) = self.change(self.shard_of(hash), |shard, _| {
            let (slot, _) = shard.find(hash, key)?;
            Some(shard.extract(slot, hash, RemovalCause::Removed))
        })?;
        Some(value)
    }
}

impl<K: Hash + Eq, V, S: BuildHasher> Locked<'_, K, V, S> {
    /// Stores `incoming`. Admitted or not, no older value stays under its key.
    #[inline]
    pub(super) fn store(
        &mut self,
        incoming: &mut Incoming<K, V>,
        gone: &mut Departures<K, V>,
    ) -> Admission {
        let Incoming { hash, charge, .. } = *incoming;
        let present = incoming.entry.as_ref().and_then(|(key, _)| self.find(hash, key));
        let mut earned = None;
        if let Some((slot, _)) = present {
            let bytes = charge.bytes().saturating_sub(self.entries.charge(slot).bytes());
            if (self.layout().weighted || charge.bytes() == 0)
                && self.pay_for(Cost { bytes, entries: 0 }).is_ok()
                && let Some(entry) = incoming.entry.take()
            {
                gone.push(self.replace(slot, entry, charge), RemovalCause::Replaced);
                self.counters.inserted(charge.bytes());
                return Admission::Admitted;
            }
            earned = Some(self.table().mark(slot));
            gone.push(self.remove(slot, hash, RemovalCause::Replaced), RemovalCause::Replaced);
        }
        let admission = self.make_room(charge, gone);
        match incoming.entry.take_if(|_| admission.is_admitted()) {
            Some(entry) => {
                self.insert(hash, entry, charge, earned);
                self.counters.inserted(charge.bytes());
            }
            None => self.counters.rejections += 1,
        }
        admission
    }
}
