//! Finding an entry in one shard, in its table or parked beside it.

use equivalent::Equivalent;

use super::parked::Parked;
use super::record::Anchor;
use super::side_map::SideKey;
use super::storage::Shard;
use super::timers::{Lease, Time};
use crate::policy::Slot;

/// Where an entry is, for as long as its shard stays locked and unchanged.
#[derive(Clone, Copy)]
pub(crate) enum Place {
    Slot(Slot),
    Pinned(SideKey),
}

impl<K, V> Shard<K, V> {
    /// The entry in the table, expired or not.
    #[inline(always)]
    pub(crate) fn find<Q>(&self, hash: u64, key: &Q) -> Option<(Slot, &V)>
    where
        Q: Equivalent<K> + ?Sized,
    {
        let (slot, (_, value)) = self.table().find(hash, |(stored, _)| key.equivalent(stored))?;
        Some((slot, value))
    }

    #[inline]
    pub(crate) fn find_pinned<Q>(&self, hash: u64, key: &Q) -> Option<(SideKey, &Parked<K, V>)>
    where
        Q: Equivalent<K> + ?Sized,
    {
        self.pins.find(hash, |pin| key.equivalent(&pin.entry().0))
    }

    /// The entry under `key`, expired or not, and its deadline.
    #[inline]
    pub(crate) fn locate<Q>(&self, hash: u64, key: &Q) -> Option<(Place, Time)>
    where
        Q: Equivalent<K> + ?Sized,
    {
        match self.find(hash, key) {
            Some((slot, _)) => Some((Place::Slot(slot), self.entries.timers.deadline(slot))),
            None => {
                self.find_pinned(hash, key).map(|(key, pin)| (Place::Pinned(key), pin.deadline()))
            }
        }
    }

    #[inline]
    pub(crate) fn entry(&self, place: Place) -> &(K, V) {
        match place {
            Place::Slot(slot) => self.table().get(slot),
            Place::Pinned(key) => self.pins.0[&key].entry(),
        }
    }

    /// The entry's record, if it has one.
    #[inline]
    pub(crate) fn anchor(&self, place: Place) -> Option<&Anchor<(K, V)>> {
        match place {
            Place::Slot(slot) => self.table().anchor(slot),
            Place::Pinned(key) => Some(&self.pins.0[&key].anchor),
        }
    }

    pub(crate) fn lease(&self, place: Place) -> Lease {
        match place {
            Place::Slot(slot) => self.entries.timers.lease(slot),
            Place::Pinned(key) => self.pins.0[&key].lease(),
        }
    }

    #[inline]
    pub(crate) fn value(&self, place: Place) -> &V {
        &self.entry(place).1
    }
}
