//! Where a shard's arrays are, for a writer that does not hold its lock yet.
//!
//! Taking a lock waits for the thread's earlier stores, such as those that built the value. A fetch
//! that starts before it overlaps that wait. The addresses are only ever prefetched, so stale or
//! mixed ones do no harm, and everything here is Relaxed.

use std::ptr;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::group::{Group, LANES};
use super::layout::Charge;
use super::table::{Table, preferred_slot};
use crate::memory::prefetch;

#[derive(Clone, Copy)]
pub(crate) struct Addresses {
    pub(crate) groups: usize,
    pub(crate) rows: usize,
    /// Zero if there are none.
    pub(crate) charges: usize,
    /// The number of groups.
    pub(crate) len: usize,
}

#[derive(Default)]
pub(crate) struct Signpost([AtomicUsize; 4]);

impl Signpost {
    pub(crate) fn point_to(&self, Addresses { groups, rows, charges, len }: Addresses) {
        self.0
            .iter()
            .zip([groups, rows, charges, len])
            .for_each(|(own, new)| own.store(new, Relaxed));
    }

    /// Starts to fetch the place of `hash` in a table of `T`.
    #[inline]
    pub(crate) fn prefetch<T>(&self, hash: u64) {
        let [groups, rows, charges, len] = self.0.each_ref().map(|word| word.load(Relaxed));
        let slot = preferred_slot(hash, len) as usize;
        let fetch = |start: usize, offset: usize| {
            prefetch(ptr::without_provenance::<u8>(start.wrapping_add(offset)))
        };
        fetch(groups, slot / LANES * size_of::<Group>());
        if !Table::<T>::BOXED {
            fetch(rows, Table::<T>::offset_of(slot));
        }
        if charges != 0 {
            fetch(charges, slot * size_of::<Charge>());
        }
    }
}
