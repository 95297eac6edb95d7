//! Closing the holes that evictions leave, so that whole pages come free.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::placement::{LARGEST_MOVED_ENTRY, Placement};
use crate::allocator::{Section, report_progress};
use crate::cache::core::Core;
use crate::cache::locked::Locked;
use crate::governor::OwnPages;
use crate::heap::{Compactor, Evacuation, Purpose};
use crate::memory::jemalloc;

/// Groups of a table that are visited in one hold of its lock.
const BATCH: usize = 16;
/// A zone with less than this part free is left alone. Visiting its entries would cost too much for
/// what it returns, and churn would soon bring the holes back.
const WORTH_EVACUATING: usize = 24;
/// With no pressure, free pages are released only from a zone that has this part free, and this much.
const WORTH_TRIMMING: (usize, usize) = (4, 64 << 10);

impl<K, V, S> Core<K, V, S> {
    /// Moves the values of one zone's `shards` out of its sparsest slabs, and releases those.
    pub(super) fn evacuate_zone(&self, placement: &Placement, shards: Range<usize>) {
        let mut evacuations = in_section(|| placement.zones.evacuate(shards.clone()));
        if evacuations.iter().any(|evacuation| evacuation.has_values()) {
            let (zone, mut compactor) =
                (placement.zones.of_shard(shards.start), Compactor::new(Purpose::Evacuate));
            for index in shards {
                self.visit(index, &mut compactor, |shard, groups, compactor| {
                    compactor.move_into(zone, |compactor| shard.evacuate(groups, compactor));
                });
                // Zones that merge move into new pages, so their old ones must go on the way.
                if evacuations.len() > 1 {
                    in_section(|| evacuations.iter_mut().for_each(Evacuation::release_free_pages));
                }
            }
        }
        in_section(|| drop(evacuations));
    }

    /// Moves the values that are in jemalloc's heap out of its sparsest slabs.
    pub(in crate::cache) fn defragment(&self, compactor: &mut Compactor) {
        // Where jemalloc's pages are larger than ours, values too large for a zone share them.
        let placement = self.placement.as_ref().filter(|_| jemalloc::is_large(16 << 10));
        if placement.is_some_and(|placement| !placement.may_have_strays()) {
            return;
        }
        for index in 0..self.shards.len() {
            self.visit(index, compactor, |shard, groups, compactor| {
                for group in groups {
                    for slot in shard.table().slots_in(group) {
                        if placement.is_none() || shard.table().mark(slot).is_stray() {
                            shard.compact_slot(slot, compactor);
                        }
                    }
                }
            });
        }
    }

    /// Calls `visit` with each batch of one shard's groups. A rebuild between two batches makes it
    /// miss or repeat some entries, which only leaves some holes.
    fn visit(
        &self,
        index: usize,
        compactor: &mut Compactor,
        mut visit: impl FnMut(&mut Locked<'_, K, V, S>, Range<usize>, &mut Compactor),
    ) {
        for first in (0..).step_by(BATCH) {
            let mut shard = Locked::new(self, index);
            let end = (first + BATCH).min(shard.table().groups());
            if first >= end {
                return;
            }
            visit(&mut shard, first..end, compactor);
            drop(shard);
            drop(compactor.take_replaced());
            report_progress();
        }
    }

    /// Releases the free pages of one zone, in turn, as after `clear` or a wave of expiries.
    pub(in crate::cache) fn trim_a_zone(&self) {
        let Some(Placement { zones, trims, .. }) = &self.placement else { return };
        let (part, least) = WORTH_TRIMMING;
        let turn = trims.fetch_add(1, Relaxed) % zones.groups().count();
        for zone in zones.groups().nth(turn).into_iter().flat_map(|shards| zones.within(shards)) {
            if zone.resident() >= least as u64 {
                let occupancy = zone.occupancy();
                if occupancy.is_free_by(part) && occupancy.free >= least {
                    in_section(|| zone.trim());
                }
            }
        }
    }
}

/// A zone allocates under its lock, which the governor may need.
fn in_section<R>(work: impl FnOnce() -> R) -> R {
    let _section = Section::anonymous();
    work()
}

impl<K, V, S> Locked<'_, K, V, S> {
    fn evacuate(&mut self, groups: Range<usize>, compactor: &mut Compactor) {
        // Values lie scattered, so their memory is asked for a few groups ahead.
        const AHEAD: usize = 2;
        for group in groups {
            if group + AHEAD < self.table().groups() {
                let later = self.table().slots_in(group + AHEAD);
                later.for_each(|slot| self.core.hooks.scales.expect(&self.table().get(slot).1));
            }
            for slot in self.table().slots_in(group) {
                if self.entries.charge(slot).bytes() <= LARGEST_MOVED_ENTRY {
                    self.compact_slot(slot, compactor);
                }
            }
        }
    }
}

impl<K, V, S> OwnPages for Core<K, V, S> {
    fn evacuate(&self, goal: u64) -> u64 {
        let Some(placement) = &self.placement else { return 0 };
        let zones = &placement.zones;
        let mut groups: Vec<_> = zones.groups().map(|g| (zones.occupancy(g.clone()), g)).collect();
        groups.retain(|(occupancy, _)| occupancy.is_free_by(WORTH_EVACUATING));
        groups.sort_by_key(|(occupancy, _)| std::cmp::Reverse(occupancy.free));
        let mut returned = 0;
        for (before, shards) in groups {
            if returned >= goal {
                break;
            }
            self.evacuate_zone(placement, shards.clone());
            returned += before.free.saturating_sub(zones.occupancy(shards).free) as u64;
        }
        returned
    }

    fn bytes_cut(&self) -> Option<u64> {
        Some(self.bytes_cut.load(Relaxed))
    }

    fn list_immovable(&self, names: &mut Vec<Arc<str>>) {
        if self.is_immovable() {
            names.push(Arc::from(&*self.name));
        }
    }
}
