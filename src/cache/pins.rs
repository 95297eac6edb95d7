//! Pinned entries, inside a shard.
//!
//! Slots move, so an entry that is pinned moves to a [`Record`], and its slot points to that from
//! then on. An entry that is never pinned carries no count. If eviction meets a record that is held,
//! it *parks* it beside the table, and the last handle brings it back. The bytes of a parked record
//! are *held* in the budget, on no shard's account, until it goes back or is dropped.

use std::hash::{BuildHasher, Hash};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use super::budget::{Cost, Unit};
use super::core::Core;
use super::departures::{Departures, Leaver};
use super::engine::Placement;
use super::locked::Locked;
use super::lookup::Place;
use super::record::{Anchor, Hold, Home, Record};
use super::room::Need;
use super::shard::Terms;
use super::side_map::SideKey;
use super::stats::{Admission, RemovalCause};
use super::timers::{Lease, Time};
use crate::allocator::Section;
use crate::policy::{Mark, Slot};

impl<T> Record<T> {
    pub(super) fn side_key(&self) -> SideKey {
        SideKey::new(self.hash, std::ptr::from_ref(self).addr())
    }
}

/// A parked entry, which is still under its key.
pub(super) struct Pin<K, V> {
    pub(super) anchor: Anchor<(K, V)>,
    pub(super) terms: Terms,
    /// Its place in the policy, if it has been in the table.
    earned: Option<Mark>,
    // Hits write these two under the shared lock. They guard no other memory.
    deadline: AtomicU64,
    used: AtomicBool,
}

impl<K, V> Pin<K, V> {
    pub(super) fn entry(&self) -> &(K, V) {
        &self.anchor.record().entry
    }

    pub(super) fn deadline(&self) -> Time {
        self.deadline.load(Relaxed)
    }

    pub(super) fn lease(&self) -> Lease {
        Lease { deadline: self.deadline(), ..self.terms.lease }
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
}

impl<K, V, S> Home<(K, V)> for Core<K, V, S>
where
    K: Hash + Eq + Send + Sync + 'static,
    V: Send + Sync + 'static,
    S: BuildHasher + Send + Sync + 'static,
{
    fn note_pinned(&self, bytes: i64) {
        self.budget.note_pinned_in_table(bytes);
    }

    fn release(self: Arc<Self>, hold: Hold<(K, V)>) {
        // What follows takes locks and drops values.
        if Section::is_entered() {
            return Section::defer(move || drop(hold));
        }
        let (index, bytes) = (self.shard_of(hold.record().hash), hold.record().bytes);
        let detached = match hold.is_anchored() {
            true => self.change(index, |shard, gone| shard.unpin(hold, gone)),
            false => Some(hold),
        };
        let mut gone = self.departures();
        detached.into_iter().for_each(|hold| gone.release(hold));
        drop(gone);
        self.make_up_for(Cost { bytes, entries: 1 });
    }
}

impl<K, V, S> Locked<'_, K, V, S> {
    pub(super) fn new_record(
        &self,
        entry: (K, V),
        hash: u64,
        terms: Terms,
        is_in_table: bool,
    ) -> Anchor<(K, V)> {
        let home = self.core.this.upgrade().expect("whoever holds a shard holds its cache");
        Anchor::new(entry, hash, self.pinned_bytes(terms), home, is_in_table)
    }

    fn pinned_bytes(&self, terms: Terms) -> u64 {
        terms.charge.bytes() + self.record_bytes()
    }

    /// The bytes must be held already. What this shard has not paid for is overdrawn.
    fn park(&mut self, anchor: Anchor<(K, V)>, terms: Terms, earned: Option<Mark>) -> SideKey {
        let (key, bytes) = (anchor.record().side_key(), anchor.record().bytes);
        let (deadline, used) = (terms.lease.deadline.into(), false.into());
        self.pins.0.insert(key, Pin { anchor, terms, earned, deadline, used });
        self.core.budget.hold(Unit::Entries, 1, false);
        self.hand_over(Cost { bytes, entries: 1 });
        key
    }

    /// Parks the entry in `slot` if it is pinned. Otherwise it is safe to remove. Other slots stay.
    #[inline]
    pub(super) fn park_if_pinned(&mut self, slot: Slot) -> Option<SideKey> {
        self.entries.table.anchor_mut(slot)?.leave_table_if_held().then(|| self.park_slot(slot))
    }

    #[cold]
    fn park_slot(&mut self, slot: Slot) -> SideKey {
        let (earned, terms) = (self.table().mark(slot), self.terms(slot));
        let anchor = self.lift_record(slot);
        self.core.budget.hold(Unit::Bytes, anchor.record().bytes, false);
        self.park(anchor, terms, Some(earned))
    }

    /// Pins the entry at `place`. This cannot fail, so it may overdraw the budget.
    pub(super) fn pin(&mut self, place: Place, hash: u64) -> Hold<(K, V)> {
        let key = match (self.anchor(place), place) {
            (Some(anchor), _) => return anchor.hold(),
            (None, Place::Pinned(key)) => key,
            (None, Place::Slot(slot)) => {
                let (earned, terms) = (self.table().mark(slot), self.terms(slot));
                let entry = self.lift(slot, hash);
                self.core.budget.hold(Unit::Bytes, self.pinned_bytes(terms), false);
                self.park(self.new_record(entry, hash, terms, false), terms, Some(earned))
            }
        };
        self.pins.0[&key].anchor.hold()
    }

    /// Takes a parked entry from under its key. Its bytes stay held.
    pub(super) fn detach(&mut self, key: SideKey, cause: RemovalCause) -> Leaver<K, V> {
        let pin = self.pins.0.remove(&key).expect("the key was found under this lock");
        self.take_back(Cost { bytes: 0, entries: 1 });
        self.counters.departed(cause, 1, pin.terms.charge.bytes());
        Leaver::Pinned(pin.anchor.into_hold())
    }

    /// Takes every pinned entry from under its key.
    pub(super) fn discard_all_pinned(&mut self, gone: &mut Departures<'_, K, V>) {
        let groups = if self.layout().has_records { self.table().groups() } else { 0 };
        for group in 0..groups {
            self.table().slots_in(group).for_each(|slot| _ = self.park_if_pinned(slot));
        }
        while let Some((&key, _)) = self.pins.0.first_key_value() {
            gone.push_any(self.detach(key, RemovalCause::Removed), RemovalCause::Removed);
        }
    }
}

impl<K: Hash + Eq, V, S: BuildHasher> Locked<'_, K, V, S> {
    /// Stores a new entry pinned. Unless the limit is strict, it may overdraw the budget.
    pub(super) fn store_pinned(
        &mut self,
        entry: &mut Option<(K, V)>,
        (hash, terms): (u64, Terms),
        handle: &mut Option<Hold<(K, V)>>,
        gone: &mut Departures<'_, K, V>,
    ) -> Admission {
        if terms.is_record
            && self.make_room(Need::Slot(terms), gone).is_admitted()
            && let Some(entry) = entry.take()
        {
            let slot = self.admit(hash, entry, terms, None);
            *handle = Some(self.pin(Place::Slot(slot), hash));
            return Admission::Admitted;
        }
        let (bytes, strict) = (self.pinned_bytes(terms), self.core.budget.is_strict());
        let admission = self.make_room(Need::Pinned(bytes), gone);
        if strict && !admission.is_admitted() {
            return admission;
        }
        if !self.core.budget.hold(Unit::Bytes, bytes, strict) {
            return Admission::NoRoom;
        }
        if let Some(entry) = entry.take() {
            let key = self.park(self.new_record(entry, hash, terms, false), terms, None);
            *handle = Some(self.pin(Place::Pinned(key), hash));
        }
        Admission::Admitted
    }

    /// Gives up a hold of a parked entry. It is returned if the entry is no longer under its key.
    fn unpin(
        &mut self,
        hold: Hold<(K, V)>,
        gone: &mut Departures<'_, K, V>,
    ) -> Option<Hold<(K, V)>> {
        let key = hold.record().side_key();
        let Some(pin) = self.pins.0.get_mut(&key) else { return Some(hold) };
        if pin.anchor.take_back(hold)
            && let Some(pin) = self.pins.0.remove(&key)
        {
            self.restore(pin, gone);
        }
        None
    }

    /// It goes back as a record, so that pinning it again needs no lock.
    fn restore(&mut self, pin: Pin<K, V>, gone: &mut Departures<'_, K, V>) {
        let terms = Terms { lease: pin.lease(), is_record: true, ..pin.terms };
        let Record { hash, bytes, .. } = *pin.anchor.record();
        self.take_back(Cost { bytes, entries: 1 });
        let alive = self.core.expiry.is_alive(terms.lease.deadline);
        let cause = if alive { RemovalCause::Capacity } else { RemovalCause::Expired };
        // Set aside, so that a key's `Hash` that panics while room is made does not drop it here.
        let waiting = gone.set_aside(pin.anchor.into_entry(), cause);
        if alive && self.make_room(Need::Slot(terms), gone).is_admitted() {
            let slot = self.admit(hash, gone.call_back(waiting), terms, pin.earned);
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
