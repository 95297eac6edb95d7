//! Making room for one more entry.
//!
//! Hashing sends each shard an equal share of the new keys, so shards with as many entries keep them
//! equally long, whatever their sizes. A shard therefore evicts its own entries unless it has fewer
//! than the average, and then the shard with most gives way.
//!
//! All this happens under the first shard's lock, so an insert is atomic. A second shard
//! is only ever tried, never waited for, so there is no lock order to get wrong.

use std::hash::{BuildHasher, Hash};

use super::budget::{Budget, Cost, Unit};
use super::deadlock::Access;
use super::departures::Departures;
use super::layout::Layout;
use super::locked::Locked;
use super::shard::Terms;
use super::stats::{Admission, RemovalCause};
use super::table::Table;
use crate::policy::Part;
use crate::sync::Backoff;

/// The most that one donor gives at a time, so that a large entry is paid for by many.
const DONATION: usize = 256;
/// Nor does it give more than this part of its entries.
const DONATED_PART: usize = 16;
/// A shard asks for room when it is below the average by this part. The margin lets shards differ
/// as chance makes them, and keeps most evictions local.
pub(super) const MARGIN: u64 = 8;
/// With fewer entries than this in the average shard, one shard is no fair sample of the cache. Its
/// entries must be large, so looking at all shards costs little beside storing one.
pub(super) const FEW_ENTRIES: u64 = 48;
const MOST_SHARD_BITS_SEARCHED: u32 = 7;
/// An entry is large if it takes this part of the capacity.
const LARGE: u64 = 64;

/// What an entry needs room for.
#[derive(Clone, Copy)]
pub(super) enum Need {
    Slot(Terms),
    /// These bytes, and no slot.
    Pinned(u64),
}

impl<K: Hash, V, S: BuildHasher> Locked<'_, K, V, S> {
    #[inline]
    fn entry_bytes(&self, terms: Terms) -> u64 {
        terms.charge.bytes() + if terms.is_record { self.record_bytes() } else { 0 }
    }

    /// Whether there would be room if everything that can be evicted were.
    #[inline]
    fn could_admit(&self, need: Need) -> Admission {
        let bytes = match need {
            Need::Pinned(bytes) => bytes,
            Need::Slot(terms) => {
                self.entry_bytes(terms)
                    + self.core.least_table_bytes[Layout::default().suited_to(terms).variant()]
            }
        };
        let budget = &self.core.budget;
        let fits = |most: fn(&Budget, Unit) -> u64| {
            bytes.max(1) <= most(budget, Unit::Bytes) && most(budget, Unit::Entries) > 0
        };
        // Eviction would find the pins in the tables, but a large entry would first empty them.
        let is_blocked = || {
            bytes > budget.limit(Unit::Bytes) / LARGE
                && bytes.saturating_add(budget.pinned_in_tables())
                    > budget.evictable_limit(Unit::Bytes)
        };
        if fits(Budget::evictable_limit) && !is_blocked() {
            Admission::Admitted
        } else if fits(Budget::limit) {
            Admission::NoRoom
        } else {
            Admission::TooLarge
        }
    }

    /// Evicts and grows until one more entry is paid for and has its slot. Slots may change.
    #[inline]
    pub(super) fn make_room(&mut self, need: Need, gone: &mut Departures<'_, K, V>) -> Admission {
        let mut backoff = Backoff::default();
        loop {
            let admission = self.could_admit(need);
            if !admission.is_admitted() {
                return admission;
            }
            let (layout, bytes) = match need {
                Need::Slot(terms) => (self.layout_for(terms), self.entry_bytes(terms)),
                Need::Pinned(bytes) => (Some(self.layout()), bytes),
            };
            let Some(layout) = layout else {
                let _ = self.took_expired(gone) || self.evict_one(RemovalCause::Capacity, gone);
                continue;
            };
            let Err(short) = self.pay_for(Cost { bytes: bytes + self.growth(layout), entries: 1 })
            else {
                if layout != self.layout() {
                    self.change_layout(layout);
                }
                return Admission::Admitted;
            };
            let freed = self.took_expired(gone)
                || (self.is_sparse() && self.take_cold_entry(short.0, gone))
                || (self.is_below_average() && self.take_donation(short, gone))
                || self.evict_one(RemovalCause::Capacity, gone);
            if !freed {
                // Other inserts hold the rest. Letting go of ours lets one of us through.
                self.release_if_empty();
                self.settle();
                // Whoever holds the other shards may be waiting for a lock of our caller's.
                if backoff.has_waited_a_second() && Access::held().next().is_some() {
                    return Admission::NoRoom;
                }
                backoff.snooze();
            }
        }
    }

    #[inline]
    fn took_expired(&mut self, gone: &mut Departures<'_, K, V>) -> bool {
        self.core.expiry.is_due() && self.take_expired(gone)
    }

    #[inline]
    fn share(&self, unit: Unit) -> u64 {
        self.core.budget.evictable_limit(unit) >> self.core.shard_bits
    }

    #[inline]
    fn average_len(&self) -> u64 {
        self.core.budget.entries_in_tables() >> self.core.shard_bits
    }

    #[inline]
    fn is_below_average(&self) -> bool {
        let (bits, all) = (self.core.shard_bits, self.core.budget.entries_in_tables());
        bits > 0 && (self.len() == 0 || ((self.len() as u64) << bits) < all - all / MARGIN)
    }

    #[inline]
    fn is_sparse(&self) -> bool {
        (1..=MOST_SHARD_BITS_SEARCHED).contains(&self.core.shard_bits)
            && self.average_len() < FEW_ENTRIES
    }

    /// Evicts as if all shards were one, and returns whether it found an entry that is not in use.
    #[cold]
    fn take_cold_entry(&mut self, unit: Unit, gone: &mut Departures<'_, K, V>) -> bool {
        let core = self.core;
        let share =
            self.entries.allotment.whole / 100 * u64::from(self.entries.tuning.probation_percent);
        let others = (0..core.shards.len()).filter(|&index| index != self.index);
        let on_probation = others.map(|index| core.probation_hint(index)).sum::<u64>();
        let parts = match on_probation + self.evictor.probation_weight() >= share {
            true => [Part::Probation, Part::Main],
            false => [Part::Main, Part::Probation],
        };
        let donor = self.is_below_average().then(|| core.fullest(unit, None)).flatten();
        let first = donor.map_or(self.index, |(index, _)| index);
        let round = (first..).take(core.shards.len()).map(|turn| turn % core.shards.len());
        parts.into_iter().any(|part| round.clone().any(|index| self.take_from(index, part, gone)))
    }

    fn take_from(&mut self, index: usize, part: Part, gone: &mut Departures<'_, K, V>) -> bool {
        if index == self.index {
            return self.evict_cold(part, gone);
        }
        let core = self.core;
        let hint = if part == Part::Probation {
            core.probation_hint(index)
        } else {
            core.size_hint(index).entries
        };
        (hint > 0).then(|| Locked::try_new(core, index)).flatten().is_some_and(|mut donor| {
            let gave = donor.evict_cold(part, gone);
            donor.release_if_empty();
            self.take_surplus(&mut donor);
            gave
        })
    }

    #[cold]
    fn take_donation(&mut self, short: (Unit, u64), gone: &mut Departures<'_, K, V>) -> bool {
        let Some((index, len)) = self.core.fullest(short.0, Some(self.index)) else {
            return false;
        };
        if self.len() > 0 && len <= self.len() as u64 {
            return false;
        }
        // If it is busy, a shard with entries of its own evicts those. An empty one asks the others.
        let core = self.core;
        let others = (0..core.shards.len()).filter(|&other| self.len() == 0 && other != self.index);
        let mut donors =
            [index].into_iter().chain(others).filter_map(|donor| Locked::try_new(core, donor));
        let Some(mut donor) = donors.find(|donor| donor.len() > 0 || donor.layout().groups > 0)
        else {
            return false;
        };
        let most = DONATION.min(1 + donor.len() / DONATED_PART);
        let gave = donor.evict_some(short, most, RemovalCause::Capacity, gone);
        self.take_surplus(&mut donor);
        gave
    }

    /// The layout that would hold one more entry. `None` means: evict one to free its slot.
    #[inline]
    fn layout_for(&self, terms: Terms) -> Option<Layout> {
        let now = self.layout();
        let layout = now.suited_to(terms);
        if self.len() < now.most_entries() {
            return Some(layout);
        }
        if now.groups == 0 {
            return Some(Layout { groups: 1, ..layout });
        }
        if self.core.budget.room(Unit::Entries) + self.surplus(Unit::Entries) <= 0
            && !self.is_below_average()
        {
            return None;
        }
        let spare = (self.core.budget.room(Unit::Bytes) + self.surplus(Unit::Bytes)).max(0) as u64;
        let spare = spare.saturating_sub(terms.charge.bytes());
        let starved = (self.len() as u64) < self.average_len() / 2
            || self.cost().bytes < self.share(Unit::Bytes) / 2;
        (starved || spare >= self.least_growth()).then(|| self.grown(layout, spare, starved))?
    }

    /// Grows toward the size that the shard's share will need, doubling at most. A table grows only
    /// into `spare` bytes, unless the shard is `starved`.
    #[cold]
    fn grown(&self, layout: Layout, spare: u64, starved: bool) -> Option<Layout> {
        let fair = (self.share(Unit::Bytes) / self.mean_entry_bytes().max(1))
            .max(self.average_len())
            .min(self.share(Unit::Entries))
            .min(self.len() as u64 * 2);
        let least = layout.groups + layout.groups.div_ceil(16);
        let ideal = layout.sized_for(fair as usize).groups.max(least);
        [ideal, least.midpoint(ideal), least]
            .map(|groups| Layout { groups, ..layout })
            .into_iter()
            .filter(|layout| layout.groups <= Table::<(K, V)>::MOST_GROUPS)
            .find(|&layout| starved || self.growth(layout) <= spare)
    }
}
