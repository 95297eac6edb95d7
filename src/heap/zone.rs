//! The slabs that hold the values of a few shards, and their evacuation.

use std::alloc::Layout;
use std::ptr::NonNull;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::bin::{Bin, Occupancy};
use super::size_class::SizeClass;
use super::slab::{NO_ZONE, Slab};
use super::space::Space;
use crate::sync::{Mutex, MutexGuard};

type Bins = [Option<Box<Bin>>; SizeClass::COUNT];

pub(crate) struct Zone {
    space: Arc<Space>,
    /// What its slabs are marked with.
    id: u64,
    resident: AtomicU64,
    bins: Mutex<Bins>,
}

/// The right to allocate from a zone.
pub(crate) struct ZoneGuard<'a> {
    zone: &'a Zone,
    bins: MutexGuard<'a, Bins>,
}

/// A block from a zone.
pub(crate) struct Block {
    pub(crate) address: NonNull<u8>,
    pub(crate) bytes: usize,
    /// The bytes of any pages that were taken for it.
    pub(crate) grown: usize,
}

impl Zone {
    pub(crate) fn new(space: Arc<Space>) -> Self {
        static NEXT_ID: AtomicU64 = AtomicU64::new(NO_ZONE + 1);
        let bins = Mutex::new([const { None }; SizeClass::COUNT]);
        Self { space, id: NEXT_ID.fetch_add(1, Relaxed), resident: 0.into(), bins }
    }

    #[inline]
    pub(super) fn id(&self) -> u64 {
        self.id
    }

    #[inline]
    pub(crate) fn lock(&self) -> ZoneGuard<'_> {
        ZoneGuard { zone: self, bins: self.bins.lock() }
    }

    /// The bytes in its pages.
    pub(crate) fn resident(&self) -> u64 {
        self.resident.load(Relaxed)
    }

    pub(crate) fn occupancy(&self) -> Occupancy {
        self.bins.lock().iter().flatten().map(|bin| bin.occupancy(&self.space)).sum()
    }

    /// Withdraws the sparsest slabs, whose values the caller then moves.
    pub(crate) fn evacuate_sparsest(&self) -> Evacuation<'_> {
        let mut slabs = Vec::new();
        for bin in self.bins.lock().iter_mut().flatten() {
            bin.withdraw_sparsest(&self.space, &mut slabs);
        }
        Evacuation { zone: self, slabs, moves_values: true }
    }

    /// Takes over the slabs of `other` with their values. Copying those would take new pages,
    /// while a value that the program holds would keep the old ones.
    pub(super) fn absorb(&self, other: &Self) {
        for slab in other.take_slabs() {
            let bytes = slab.resident_bytes() as u64;
            other.resident.fetch_sub(bytes, Relaxed);
            self.resident.fetch_add(bytes, Relaxed);
            self.take_in(slab);
        }
    }

    fn take_in(&self, slab: Slab) {
        self.space.header(&slab).set_zone(self.id);
        self.lock().bin(slab.class).restore(slab);
    }

    /// Releases the pages that are free already, and moves nothing.
    pub(crate) fn trim(&self) {
        let mut evacuation = self.evacuate_sparsest();
        evacuation.moves_values = false;
    }

    fn take_slabs(&self) -> Vec<Slab> {
        let mut bins = self.bins.lock();
        bins.iter_mut().flatten().flat_map(|bin| bin.take_slabs(&self.space)).collect()
    }
}

impl Drop for Zone {
    fn drop(&mut self) {
        self.space.take_orphans(self.take_slabs());
    }
}

impl ZoneGuard<'_> {
    /// `None` if `layout` is not small, or the space is used up.
    #[inline]
    pub(crate) fn allocate(&mut self, layout: Layout) -> Option<Block> {
        let (class, zone) = (SizeClass::of(layout)?, self.zone);
        let (address, grown) = self.bin(class).allocate(&zone.space, zone.id)?;
        if grown > 0 {
            zone.resident.fetch_add(grown as u64, Relaxed);
        }
        Some(Block { address: NonNull::new(address)?, bytes: class.bytes, grown })
    }

    #[inline]
    fn bin(&mut self, class: SizeClass) -> &mut Bin {
        self.bins[class.index].get_or_insert_with(|| Box::new(Bin::new(class)))
    }
}

/// Slabs that take no new values. When this is dropped their free pages are released, and those
/// with a value that could not move go back to the zone.
pub(crate) struct Evacuation<'a> {
    zone: &'a Zone,
    slabs: Vec<Slab>,
    moves_values: bool,
}

impl Evacuation<'_> {
    /// The bytes of the values that are left in the withdrawn slabs.
    pub(crate) fn live_bytes(&self) -> u64 {
        let free = |slab: &Slab| slab.free_slots(self.zone.space.header(slab));
        let live = |slab: &Slab| (slab.backed_slots() - free(slab)) * slab.class.bytes;
        self.slabs.iter().map(live).sum::<usize>() as u64
    }
}

impl Drop for Evacuation<'_> {
    fn drop(&mut self) {
        for slab in self.slabs.drain(..) {
            let (before, left) = (slab.resident_bytes(), self.zone.space.release(slab));
            let after = left.as_ref().map_or(0, Slab::resident_bytes);
            self.zone.resident.fetch_sub((before - after) as u64, Relaxed);
            if let Some(mut slab) = left {
                slab.is_pinned |= self.moves_values;
                self.zone.take_in(slab);
            }
        }
    }
}
