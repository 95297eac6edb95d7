//! The usual insert into a full cache: a new key takes the place of a victim of the same size.
//!
//! The shard's cost stays as it is, so nothing is paid, settled or published. Every other case is
//! left to [`store`](super::write::store), which would do the same for this one.

use std::hash::{BuildHasher, Hash};
use std::sync::atomic::Ordering::Relaxed;

use super::core::Core;
use super::evict::{FEW_ENTRIES, MARGIN};
use super::write::Incoming;
use crate::cache::shard::cost::Unit;
use crate::cache::shard::record::Refilled;
use crate::cache::shard::stats::RemovalCause;
use crate::cache::shard::storage::{Shard, Terms};
use crate::cache::shard::timers::Lease;
use crate::policy::{Priority, Slot};
use crate::sim::EventKind;

/// Stores `incoming` and returns the victim, if this is the usual case.
#[inline(always)]
pub(crate) fn swap_in<K: Hash + Eq, V, S: BuildHasher>(
    core: &Core<K, V, S>,
    shard: &mut Shard<K, V>,
    incoming: &mut Incoming<K, V>,
) -> Option<(K, V)> {
    let (hash, terms) = (incoming.hash, incoming.terms?);
    let slot = find_victim(core, shard, incoming, terms)?;
    let (key, value) = shard.table().get(slot);
    core.hooks.scales.expect(value);
    let (victim_hash, entry) = (core.hash(key), incoming.entry.take()?);
    let victim = shard.remove(slot, victim_hash, RemovalCause::Capacity);
    shard.insert(hash, entry, terms, None);
    note_insert(core, shard, hash, terms);
    Some(victim)
}

/// [`swap_in`] for an entry that is stored pinned. It takes over the victim's record.
#[inline(always)]
pub(crate) fn swap_in_pinned<K: Hash + Eq, V, S: BuildHasher>(
    core: &Core<K, V, S>,
    shard: &mut Shard<K, V>,
    incoming: &mut Incoming<K, V>,
) -> Option<Refilled<(K, V)>> {
    let (hash, terms) = (incoming.hash, incoming.terms.filter(|terms| terms.is_record)?);
    let slot = find_victim(core, shard, incoming, terms)?;
    shard.table().anchor(slot).filter(|anchor| !anchor.is_held())?;
    let swapped = shard.swap_record(slot, hash, incoming.entry.take()?, terms);
    // Finding the next one now lets the next miss fetch its record while the value is loaded.
    shard.likely_victim = next_victim(core, shard).unwrap_or(Slot::MAX);
    note_insert(core, shard, hash, terms);
    Some(swapped)
}

#[inline(always)]
fn find_victim<K: Hash + Eq, V, S: BuildHasher>(
    core: &Core<K, V, S>,
    shard: &mut Shard<K, V>,
    incoming: &Incoming<K, V>,
    terms: Terms,
) -> Option<Slot> {
    let hash = incoming.hash;
    (is_plain(core, shard, hash, terms) && must_evict_own(core, shard, terms)).then_some(())?;
    shard.prepare(hash);
    shard.find(hash, &incoming.entry.as_ref()?.0).is_none().then_some(())?;
    shard.entries.tuning = core.observers.tuning();
    next_victim(core, shard).filter(|&slot| shard.entries.charge(slot) == terms.charge)
}

#[inline(always)]
fn next_victim<K, V, S>(core: &Core<K, V, S>, shard: &mut Shard<K, V>) -> Option<Slot> {
    let before = shard.evictor.high_pool_weight();
    let victim = shard.evictor.victim(&shard.entries);
    // On the way, an entry of high priority may have returned to its pool.
    if let change @ 1.. = shard.evictor.high_pool_weight().wrapping_sub(before) {
        core.high_pool.fetch_add(change, Relaxed);
    }
    victim
}

#[inline(always)]
fn note_insert<K, V, S>(core: &Core<K, V, S>, shard: &mut Shard<K, V>, hash: u64, terms: Terms) {
    shard.counters.inserted(terms.charge.bytes());
    core.observers.observe_store(core, shard, shard.event(EventKind::Fill, hash, terms));
}

/// Whether no deadline, parked entry, load, priority or pool has any part in it.
#[inline(always)]
fn is_plain<K: Hash + Eq, V, S: BuildHasher>(
    core: &Core<K, V, S>,
    shard: &mut Shard<K, V>,
    hash: u64,
    terms: Terms,
) -> bool {
    core.allows_swaps
        && terms.lease == Lease::ENDLESS
        && terms.priority != Priority::High
        && !terms.is_stray
        && !shard.layout().timed
        && shard.layout().has_records == terms.is_record
        && shard.pins.0.is_empty()
        && shard.loads_of(hash).find(hash, |_| true).is_none()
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
        || bytes < shard.entry_bytes(terms) as i64
        || shard.len() == shard.layout().most_entries() && bytes < shard.least_growth() as i64;
    is_full
        && (bytes | entries) >= 0
        && len >= 2 * FEW_ENTRIES
        && len << core.shard_bits >= all - all / MARGIN
}
