//! The usual insert into a full cache: a new key takes the place of a victim of the same size.
//!
//! The shard's cost stays as it is, so nothing is paid, settled or published. Every other case is
//! left to [`store`](super::write::store), which would do the same for this one.

use std::hash::{BuildHasher, Hash};

use super::core::Core;
use super::evict::{FEW_ENTRIES, MARGIN};
use super::write::Incoming;
use crate::cache::shard::cost::Unit;
use crate::cache::shard::stats::RemovalCause;
use crate::cache::shard::storage::{Shard, Terms};
use crate::cache::shard::timers::Lease;
use crate::policy::Priority;
use crate::sim::EventKind;

/// Stores `incoming` and returns the victim, if this is the usual case.
#[inline(always)]
pub(crate) fn swap_in<K: Hash + Eq, V, S: BuildHasher>(
    core: &Core<K, V, S>,
    shard: &mut Shard<K, V>,
    incoming: &mut Incoming<K, V>,
) -> Option<(K, V)> {
    let (hash, terms) = (incoming.hash, incoming.terms?);
    (is_plain(core, shard, terms) && must_evict_own(core, shard, terms)).then_some(())?;
    shard.prepare(hash);
    shard.find(hash, &incoming.entry.as_ref()?.0).is_none().then_some(())?;
    shard.entries.tuning = core.observers.tuning();
    let slot = shard.evictor.victim(&shard.entries)?;
    (shard.entries.charge(slot) == terms.charge).then_some(())?;
    let (key, value) = shard.table().get(slot);
    core.hooks.scales.expect(value);
    let (victim_hash, entry) = (core.hash(key), incoming.entry.take()?);
    let victim = shard.remove(slot, victim_hash, RemovalCause::Capacity);
    shard.insert(hash, entry, terms, None);
    shard.counters.inserted(terms.charge.bytes());
    core.observers.observe_store(core, shard, shard.event(EventKind::Fill, hash, terms));
    Some(victim)
}

/// Whether no deadline, pin, load, priority or pool has any part in it.
#[inline(always)]
fn is_plain<K: Hash + Eq, V, S: BuildHasher>(
    core: &Core<K, V, S>,
    shard: &Shard<K, V>,
    terms: Terms,
) -> bool {
    core.allows_swaps
        && terms.lease == Lease::ENDLESS
        && terms.priority != Priority::High
        && !terms.is_stray
        && !shard.layout().timed
        && !shard.layout().has_records
        && shard.pins.0.is_empty()
        && shard.loads.0.is_empty()
        && shard.evictor.high_pool_weight() == 0
        && !core.expiry.is_due()
}

/// Whether the cache is just full, and this shard has its share of the entries.
#[inline(always)]
fn must_evict_own<K: Hash + Eq, V, S: BuildHasher>(
    core: &Core<K, V, S>,
    shard: &Shard<K, V>,
    terms: Terms,
) -> bool {
    let [bytes, entries] = [Unit::Bytes, Unit::Entries].map(|unit| core.budget.room(unit));
    let (len, all) = (shard.len() as u64, core.budget.entries_in_tables());
    let is_full = entries == 0
        || bytes < terms.charge.bytes() as i64
        || shard.len() == shard.layout().most_entries() && bytes < shard.least_growth() as i64;
    is_full
        && (bytes | entries) >= 0
        && len >= 2 * FEW_ENTRIES
        && len << core.shard_bits >= all - all / MARGIN
}
