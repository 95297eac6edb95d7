//! Pinned entries, inside a shard.
//!
//! Slots move, so a pinned entry leaves the table for a record of its own, which its handles share
//! with the shard. Eviction then never meets it, and an entry that is not pinned carries no count.
//! When only the shard's reference is left, the entry goes back. Its bytes are meanwhile *held* in
//! the budget, on no shard's account, until it goes back or its record is dropped.

use std::hash::{BuildHasher, Hash};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use super::budget::{Cost, Unit};
use super::departures::{Departures, Leaver};
use super::engine::Placement;
use super::locked::Locked;
use super::room::Need;
use super::shard::Terms;
use super::side_map::SideKey;
use super::stats::{Admission, RemovalCause};
use super::timers::{Lease, Time};
use crate::memory::allocation_size;
use crate::policy::{Mark, Slot};

pub(super) struct Record<K, V> {
    pub(super) entry: (K, V),
    pub(super) hash: u64,
    /// Its charge, and what pinning costs.
    pub(super) bytes: u64,
}

impl<K, V> Record<K, V> {
    pub(super) fn side_key(self: &Arc<Self>) -> SideKey {
        SideKey::new(self.hash, Arc::as_ptr(self).addr())
    }
}

/// A shard's side of a pinned entry that is still under its key.
pub(super) struct Pin<K, V> {
    pub(super) record: Arc<Record<K, V>>,
    pub(super) terms: Terms,
    /// Its place in the policy, if it has been in the table.
    earned: Option<Mark>,
    // Hits write these two under the shared lock. They guard no other memory.
    deadline: AtomicU64,
    used: AtomicBool,
}

impl<K, V> Pin<K, V> {
    pub(super) fn deadline(&self) -> Time {
        self.deadline.load(Relaxed)
    }

    /// Notes a hit, which keeps it from idling until `until`.
    pub(super) fn touch(&self, until: Option<Time>) {
        if !self.used.load(Relaxed) {
            self.used.store(true, Relaxed);
        }
        if let Some(until) = until {
            self.deadline.fetch_max(until.min(self.terms.lease.limit), Relaxed);
        }
    }

    /// The record, and its place in a map whose nodes are a little over half full.
    fn overhead() -> u64 {
        let record = allocation_size(2 * size_of::<usize>() + size_of::<Record<K, V>>());
        record + (size_of::<(SideKey, Self)>() * 7 / 4) as u64
    }
}

impl<K: Hash + Eq, V, S: BuildHasher> Locked<'_, K, V, S> {
    fn pinned_bytes(&self, terms: Terms) -> u64 {
        let overhead =
            if self.core.metering.charges_metadata { Pin::<K, V>::overhead() } else { 0 };
        terms.charge.bytes() + overhead
    }

    /// The bytes must be held already. What this shard has not paid for is overdrawn.
    fn attach(
        &mut self,
        entry: (K, V),
        hash: u64,
        terms: Terms,
        earned: Option<Mark>,
    ) -> Arc<Record<K, V>> {
        let record = Arc::new(Record { entry, hash, bytes: self.pinned_bytes(terms) });
        let (deadline, used) = (terms.lease.deadline.into(), false.into());
        let pin = Pin { record: Arc::clone(&record), terms, earned, deadline, used };
        self.pins.0.insert(record.side_key(), pin);
        self.core.budget.hold(Unit::Entries, 1, false);
        self.hand_over(Cost { bytes: record.bytes, entries: 1 });
        record
    }

    /// Pins the entry in `slot`. This cannot fail, so it may overdraw the budget.
    pub(super) fn pin_slot(
        &mut self,
        slot: Slot,
        hash: u64,
        handle: &mut Option<Arc<Record<K, V>>>,
    ) {
        let (earned, terms) = (self.table().mark(slot), self.terms(slot));
        let entry = self.lift(slot, hash);
        self.core.budget.hold(Unit::Bytes, self.pinned_bytes(terms), false);
        *handle = Some(self.attach(entry, hash, terms, Some(earned)));
    }

    /// Stores a new entry pinned. Unless the limit is strict, it may overdraw the budget.
    pub(super) fn store_pinned(
        &mut self,
        entry: &mut Option<(K, V)>,
        (hash, terms): (u64, Terms),
        handle: &mut Option<Arc<Record<K, V>>>,
        gone: &mut Departures<'_, K, V>,
    ) -> Admission {
        let (bytes, strict) = (self.pinned_bytes(terms), self.core.budget.is_strict());
        let admission = self.make_room(Need::Pinned(bytes), gone);
        if strict && !admission.is_admitted() {
            return admission;
        }
        if !self.core.budget.hold(Unit::Bytes, bytes, strict) {
            return Admission::NoRoom;
        }
        *handle = entry.take().map(|entry| self.attach(entry, hash, terms, None));
        Admission::Admitted
    }

    /// Gives up one handle's reference. It is returned if the entry is no longer under its key, to
    /// be dropped outside the lock.
    pub(super) fn unpin(
        &mut self,
        record: Arc<Record<K, V>>,
        gone: &mut Departures<'_, K, V>,
    ) -> Option<Arc<Record<K, V>>> {
        let key = record.side_key();
        if !self.pins.0.contains_key(&key) {
            return Some(record);
        }
        // While the entry is attached, references are dropped only under this lock, and only a
        // holder can add one. So a count of two means that we are the last, and will stay so.
        let is_last = Arc::strong_count(&record) == 2;
        drop(record);
        if is_last && let Some(pin) = self.pins.0.remove(&key) {
            self.restore(pin, gone);
        }
        None
    }

    fn restore(&mut self, pin: Pin<K, V>, gone: &mut Departures<'_, K, V>) {
        let terms =
            Terms { lease: Lease { deadline: pin.deadline(), ..pin.terms.lease }, ..pin.terms };
        let Some(Record { entry, hash, bytes }) = Arc::into_inner(pin.record) else { return };
        self.take_back(Cost { bytes, entries: 1 });
        let alive = self.core.expiry.is_alive(terms.lease.deadline);
        let cause = if alive { RemovalCause::Capacity } else { RemovalCause::Expired };
        // Parked, so that a key's `Hash` that panics while room is made does not drop it here.
        let waiting = gone.park(entry, cause);
        if alive && self.make_room(Need::Slot(terms), gone).is_admitted() {
            let slot = self.insert(hash, gone.unpark(waiting), terms, pin.earned);
            self.place_box(slot);
            if terms.is_stray {
                self.core.placement.iter().for_each(Placement::note_stray);
            }
            if pin.used.into_inner() {
                self.touch_slot(slot);
            }
        } else {
            self.counters.departed(cause, 1, terms.charge.bytes());
        }
    }
}

impl<K, V, S> Locked<'_, K, V, S> {
    /// Takes a pinned entry from under its key. Its bytes stay held.
    pub(super) fn detach(&mut self, key: SideKey, cause: RemovalCause) -> Leaver<K, V> {
        let pin = self.pins.0.remove(&key).expect("the key was found under this lock");
        self.take_back(Cost { bytes: 0, entries: 1 });
        self.counters.departed(cause, 1, pin.terms.charge.bytes());
        Leaver::Pinned(pin.record)
    }

    pub(super) fn discard_pinned(
        &mut self,
        key: SideKey,
        cause: RemovalCause,
        gone: &mut Departures<'_, K, V>,
    ) {
        gone.push_any(self.detach(key, cause), cause);
    }
}
