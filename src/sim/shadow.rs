//! One shadow cache: the real policy code, over hashes and weights.

use std::cell::Cell;

use hashbrown::HashTable;

use super::event::{ALL_KEYS, Event, EventKind, position};
use crate::policy::{Disposal, Evictor, Mark, PolicySettings, Slot, Slots, Tuning};

#[derive(Clone)]
pub(super) struct Shadow {
    entries: Entries,
    index: HashTable<Slot>,
    vacant: Vec<Slot>,
    evictor: Evictor,
    weight: u64,
    /// The size that it stands for.
    size: u64,
    threshold: u64,
}

#[derive(Clone)]
struct Entries {
    slots: Vec<Entry>,
    capacity: u64,
    tuning: Tuning,
}

#[derive(Clone, Default)]
struct Entry {
    key: u64,
    /// Rounded, to keep the entry at 16 bytes.
    weight: f32,
    mark: Cell<Mark>,
}

impl Slots for Entries {
    fn mark(&self, slot: Slot) -> Mark {
        self.slots[slot as usize].mark.get()
    }

    fn set_mark(&self, slot: Slot, mark: Mark) {
        self.slots[slot as usize].mark.set(mark);
    }

    fn weight(&self, slot: Slot) -> u64 {
        self.slots[slot as usize].weight as u64
    }

    fn capacity(&self) -> u64 {
        self.capacity
    }

    fn tuning(&self) -> Tuning {
        self.tuning
    }
}

#[derive(Clone, Copy)]
struct Dropped;

impl Disposal for Dropped {
    fn dispose<T>(self, _: Box<[T]>) {}
}

/// Sampled keys agree in some bits, so they are mixed again.
fn mixed(key: u64) -> u64 {
    let product = key.wrapping_mul(0x9e37_79b9_7f4a_7c15);
    product ^ product >> 32
}

impl Shadow {
    /// It holds nothing until it is [aimed](Self::aim).
    pub(super) fn new(policy: PolicySettings) -> Self {
        Self {
            entries: Entries { slots: Vec::new(), capacity: 0, tuning: Tuning::default() },
            index: HashTable::new(),
            vacant: Vec::new(),
            evictor: Evictor::new(policy),
            weight: 0,
            size: 0,
            threshold: 0,
        }
    }

    pub(super) fn len(&self) -> usize {
        self.index.len()
    }

    pub(super) fn size(&self) -> u64 {
        self.size
    }

    pub(super) fn threshold(&self) -> u64 {
        self.threshold
    }

    #[inline]
    pub(super) fn samples(&self, key: u64) -> bool {
        position(key) < self.threshold
    }

    pub(super) fn has_room_for(&self, weight: u64) -> bool {
        self.weight.saturating_add(weight) <= self.entries.capacity
    }

    pub(super) fn tune(&mut self, tuning: Tuning) {
        self.entries.tuning = tuning;
    }

    /// Makes it stand for a cache of `size`, on the keys below `threshold`.
    pub(super) fn aim(&mut self, size: u64, threshold: u64) {
        if threshold < self.threshold {
            let is_out =
                |slot: &Slot| position(self.entries.slots[*slot as usize].key) >= threshold;
            let out: Vec<Slot> = self.index.iter().copied().filter(is_out).collect();
            out.into_iter().for_each(|slot| self.remove(slot));
        }
        (self.size, self.threshold) = (size, threshold);
        self.entries.capacity =
            (u128::from(size) * u128::from(threshold) / u128::from(ALL_KEYS)) as u64;
        self.make_room(0);
    }

    pub(super) fn clear(&mut self) {
        let size = self.size;
        let threshold = self.threshold;
        self.aim(size, 0);
        self.aim(size, threshold);
    }

    /// Replays `event` if its key is sampled, and returns whether it was a lookup that missed.
    #[inline]
    pub(super) fn replay(&mut self, event: Event) -> bool {
        let Event { kind, hash: key, .. } = event;
        if !self.samples(key) {
            return false;
        }
        let is_it = |slot: &Slot| self.entries.slots[*slot as usize].key == key;
        let found = self.index.find(mixed(key), is_it).copied();
        match (kind, found) {
            (EventKind::Miss | EventKind::Remove, None) => {}
            (_, None) => self.insert(event),
            (EventKind::Remove, Some(slot)) => self.remove(slot),
            (EventKind::Hit | EventKind::Miss, Some(slot)) => {
                self.evictor.touch(&self.entries, slot)
            }
            (EventKind::Fill, Some(_)) => {}
            (EventKind::Write, Some(slot)) => {
                let old = self.entries.weight(slot);
                self.entries.slots[slot as usize].weight =
                    event.weight.clamp(1, self.size.max(1)) as f32;
                self.weight = self.weight - old + self.entries.weight(slot);
                self.evictor.reweigh(&self.entries, slot, old);
                self.evictor.touch(&self.entries, slot);
                self.make_room(0);
            }
        }
        found.is_none() && matches!(kind, EventKind::Hit | EventKind::Miss)
    }

    fn insert(&mut self, Event { hash: key, weight, priority, .. }: Event) {
        let weight = weight.max(1) as f32;
        if weight as u64 > self.entries.capacity {
            return;
        }
        self.make_room(weight as u64);
        let slot = self.vacant.pop().unwrap_or_else(|| self.grow());
        self.entries.slots[slot as usize] = Entry { key, weight, mark: Cell::default() };
        self.weight += weight as u64;
        let slots = &self.entries.slots;
        self.index.insert_unique(mixed(key), slot, |&slot| mixed(slots[slot as usize].key));
        self.evictor.admit(&self.entries, slot, mixed(key), priority);
    }

    /// Adds slots, and returns the first.
    #[cold]
    fn grow(&mut self) -> Slot {
        let old = self.entries.slots.len();
        let new = old + old / 8 + 4;
        self.entries.slots.reserve_exact(new - old);
        self.entries.slots.resize(new, Entry::default());
        self.vacant.extend((old as Slot + 1..new as Slot).rev());
        // A real table has a third more slots than entries, and its ghosts go by its slots.
        self.evictor.relocate(new + new / 3, &(0..old as Slot).collect::<Vec<_>>(), Dropped);
        old as Slot
    }

    fn make_room(&mut self, extra: u64) {
        while self.weight + extra > self.entries.capacity
            && let Some(slot) = self.evictor.victim(&self.entries)
        {
            self.evictor.evict(&self.entries, slot, mixed(self.entries.slots[slot as usize].key));
            self.forget(slot);
        }
    }

    fn remove(&mut self, slot: Slot) {
        self.evictor.remove(&self.entries, slot);
        self.forget(slot);
    }

    fn forget(&mut self, slot: Slot) {
        let hash = mixed(self.entries.slots[slot as usize].key);
        if let Ok(found) = self.index.find_entry(hash, |&other| other == slot) {
            found.remove();
        }
        self.weight -= self.entries.weight(slot);
        self.vacant.push(slot);
    }
}

/// The threshold that samples about `rate` of the keys. The `present` one is kept if it is near,
/// since keys that join the sample start cold.
pub(super) fn threshold_for(rate: f64, present: u64) -> u64 {
    let ideal = (ALL_KEYS as f64 * rate.min(1.0)).max(1.0);
    if (0.5..1.25).contains(&(present as f64 / ideal)) { present } else { ideal as u64 }
}

#[cfg(all(test, not(bellows_loom)))]
mod tests {
    use super::*;

    const ROOM: u64 = 1000;

    /// The hit ratio in the last of twenty turns of a loop, of which two thirds can be kept.
    fn hits_on_a_loop(shadow: &mut Shadow, setting: usize) -> f64 {
        shadow.tune(Tuning::of(setting));
        let keys = 0..ROOM * 3 / 2;
        let lookup = |key| Event { weight: 1, ..Event::weightless(EventKind::Hit, key) };
        let mut turn = || keys.clone().filter(|&key| !shadow.replay(lookup(key))).count();
        for _ in 1..20 {
            turn();
        }
        turn() as f64 / keys.end as f64
    }

    /// A shadow keeps one setting, and the live cache follows the leaders. The race can judge a
    /// setting only if both end up alike.
    #[test]
    fn what_a_setting_makes_of_a_loop_does_not_depend_on_the_setting_before_it() {
        for setting in 0..Tuning::COUNT {
            let hits: [f64; Tuning::COUNT] = std::array::from_fn(|before| {
                let mut shadow = Shadow::new(PolicySettings::default());
                shadow.aim(ROOM, ALL_KEYS);
                hits_on_a_loop(&mut shadow, before);
                hits_on_a_loop(&mut shadow, setting)
            });
            let is_alike = hits.iter().all(|after| (after - hits[setting]).abs() < 0.15);
            let resists_loops = Tuning::of(setting).probation_percent < 10;
            assert!(is_alike && (!resists_loops || hits[setting] > 0.55), "{setting}: {hits:.2?}");
        }
    }
}
