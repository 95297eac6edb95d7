//! The usual insert into a full cache: a new key takes the place of a victim of the same size.
//!
//! The shard's cost stays as it is, so nothing is paid, settled or published. Every other case is
//! left to [`Locked::store`](super::locked::Locked::store), which would do the same for this one.

use std::hash::{BuildHasher, Hash};

use super::budget::Unit;
use super::core::Core;
use super::room::{FEW_ENTRIES, MARGIN};
use super::shard::{Shard, Terms};
use super::stats::RemovalCause;
use super::store::Incoming;
use super::timers::Lease;
use crate::policy::Priority;
use crate::sim::EventKind;

impl<K: Hash + Eq, V, S: BuildHasher> Core<K, V, S> {
    /// Stores `incoming` and returns the victim, if this is the usual case.
    #[inline(always)]
    pub(super) fn swap_in(
        &self,
        shard: &mut Shard<K, V>,
        incoming: &mut Incoming<K, V>,
    ) -> Option<(K, V)> {
        let (hash, terms) = (incoming.hash, incoming.terms?);
        (self.is_plain(shard, terms) && self.must_evict_own(shard, terms)).then_some(())?;
        shard.prepare(hash);
        shard.find(hash, &incoming.entry.as_ref()?.0).is_none().then_some(())?;
        shard.entries.tuning = self.observers.tuning();
        let slot = shard.evictor.victim(&shard.entries)?;
        (shard.entries.charge(slot) == terms.charge).then_some(())?;
        let (key, value) = shard.table().get(slot);
        self.hooks.scales.expect(value);
        let (victim_hash, entry) = (self.hash(key), incoming.entry.take()?);
        let victim = shard.remove(slot, victim_hash, RemovalCause::Capacity);
        shard.insert(hash, entry, terms, None);
        shard.counters.inserted(terms.charge.bytes());
        self.observe_store(shard, shard.event(EventKind::Fill, hash, terms));
        Some(victim)
    }

    /// Whether no deadline, pin, load, priority or pool has any part in it.
    #[inline(always)]
    fn is_plain(&self, shard: &Shard<K, V>, terms: Terms) -> bool {
        self.allows_swaps
            && terms.lease == Lease::ENDLESS
            && terms.priority != Priority::High
            && !terms.is_stray
            && !shard.layout().timed
            && !shard.layout().has_records
            && shard.pins.0.is_empty()
            && shard.loads.0.is_empty()
            && shard.evictor.high_pool_weight() == 0
            && !self.expiry.is_due()
    }

    /// Whether the cache is just full, and this shard has its share of the entries.
    #[inline(always)]
    fn must_evict_own(&self, shard: &Shard<K, V>, terms: Terms) -> bool {
        let [bytes, entries] = [Unit::Bytes, Unit::Entries].map(|unit| self.budget.room(unit));
        let (len, all) = (shard.len() as u64, self.budget.entries_in_tables());
        let is_full = entries == 0
            || bytes < terms.charge.bytes() as i64
            || shard.len() == shard.layout().most_entries() && bytes < shard.least_growth() as i64;
        is_full
            && (bytes | entries) >= 0
            && len >= 2 * FEW_ENTRIES
            && len << self.shard_bits >= all - all / MARGIN
    }
}
