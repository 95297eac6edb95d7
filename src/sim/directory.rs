//! The keys that any of a set of shadows holds, in numbered slots.

use std::cell::Cell;
use std::ops::{Index, IndexMut};

use hashbrown::HashTable;

use crate::policy::{Mark, Slot};

/// A key stays for as long as it has a holder. Those are the `N` shadows, by number, and a guest.
#[derive(Clone, Default)]
pub(super) struct Directory<const N: usize> {
    entries: Vec<Entry<N>>,
    index: HashTable<Slot>,
    vacant: Vec<Slot>,
}

/// A key, and what each shadow that holds it knows of it.
#[derive(Clone)]
pub(super) struct Entry<const N: usize> {
    pub(super) key: u64,
    /// Rounded, to keep the entry small.
    pub(super) weights: [f32; N],
    pub(super) marks: [Cell<Mark>; N],
    holders: u8,
}

impl<const N: usize> Entry<N> {
    #[inline]
    pub(super) fn holders(&self) -> [bool; N] {
        std::array::from_fn(|shadow| self.holders & 1 << shadow != 0)
    }
}

/// Sampled keys agree in some bits, so they are mixed again.
#[inline]
pub(super) fn mixed(key: u64) -> u64 {
    let product = key.wrapping_mul(0x9e37_79b9_7f4a_7c15);
    product ^ product >> 32
}

impl<const N: usize> Directory<N> {
    /// A holder that is none of the shadows.
    pub(super) const GUEST: usize = {
        assert!(N < u8::BITS as usize, "each holder needs a bit");
        N
    };

    #[inline]
    pub(super) fn find(&self, key: u64) -> Option<Slot> {
        self.index.find(mixed(key), |&slot| self[slot].key == key).copied()
    }

    pub(super) fn slots(&self) -> impl Iterator<Item = Slot> {
        self.index.iter().copied()
    }

    pub(super) fn is_full(&self) -> bool {
        self.vacant.is_empty()
    }

    /// Adds slots, and returns how many there are.
    #[cold]
    pub(super) fn grow(&mut self) -> usize {
        let old = self.entries.len();
        let new = old + old / 8 + 4;
        let marks = std::array::from_fn(|_| Cell::default());
        self.entries.reserve_exact(new - old);
        self.entries.resize(new, Entry { key: 0, weights: [0.0; N], marks, holders: 0 });
        self.vacant.extend((old as Slot..new as Slot).rev());
        new
    }

    /// Adds a key that is absent, which the caller must then [`hold`](Self::hold). Panics if full.
    pub(super) fn insert(&mut self, key: u64) -> Slot {
        let slot = self.vacant.pop().expect("there is a vacant slot");
        self[slot].key = key;
        self.index.insert_unique(mixed(key), slot, |&slot| mixed(self.entries[slot as usize].key));
        slot
    }

    #[inline]
    pub(super) fn hold(&mut self, slot: Slot, holder: usize) {
        self[slot].holders |= 1 << holder;
    }

    #[inline]
    pub(super) fn release(&mut self, slot: Slot, holder: usize) {
        self[slot].holders &= !(1 << holder);
        if self[slot].holders == 0 {
            self.remove(slot);
        }
    }

    fn remove(&mut self, slot: Slot) {
        if let Ok(found) = self.index.find_entry(mixed(self[slot].key), |&other| other == slot) {
            found.remove();
        }
        self.vacant.push(slot);
    }
}

impl<const N: usize> Index<Slot> for Directory<N> {
    type Output = Entry<N>;

    #[inline]
    fn index(&self, slot: Slot) -> &Entry<N> {
        &self.entries[slot as usize]
    }
}

impl<const N: usize> IndexMut<Slot> for Directory<N> {
    #[inline]
    fn index_mut(&mut self, slot: Slot) -> &mut Entry<N> {
        &mut self.entries[slot as usize]
    }
}
