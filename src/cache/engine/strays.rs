//! Bringing in *strays*: entries with a part that was shared when they came, and so could not move.
//!
//! A bit in each entry's mark says that it is one, and each shard has a hand that goes round its
//! table looking for them. An insert that adds a stray moves the hand on a little, so that strays
//! stay few under any traffic. The governor finishes the search when traffic stops.

use std::sync::atomic::Ordering::Relaxed;

use super::core::Core;
use super::departures::Departures;
use super::locked_shard::LockedShard;
use super::placement;
use crate::allocator::report_progress;
use crate::cache::shard::cost::Unit;
use crate::heap::{Compactor, Purpose};

/// How far a search may go.
#[derive(Clone, Copy)]
struct Reach {
    groups: usize,
    strays: usize,
}

/// This keeps the strays that are no longer shared to about one entry in a hundred.
const PER_INSERT: Reach = Reach { groups: 8, strays: 3 };
const PER_BATCH: Reach = Reach { groups: 256, strays: 64 };
/// A tick gives up after this many batches in a row in which nothing could move.
const FRUITLESS_BATCHES: u32 = 4;
/// A tick moves this part of the capacity at most. The old pages come free only later, and the
/// governor must be able to answer the rise.
const CAPACITY_PER_TICK: u64 = 64;

/// What one search did.
#[derive(Default)]
struct Search {
    adopted_bytes: u64,
    left_strays: bool,
    reached_end: bool,
}

/// What an insert owes for the stray that it adds.
#[cold]
pub(crate) fn adopt_a_few<K, V, S>(
    shard: &mut LockedShard<'_, K, V, S>,
    gone: &mut Departures<'_, K, V>,
) {
    adopt(shard, PER_INSERT, gone);
}

fn adopt<K, V, S>(
    shard: &mut LockedShard<'_, K, V, S>,
    mut reach: Reach,
    gone: &mut Departures<'_, K, V>,
) -> Search {
    let mut search = Search::default();
    let Some(placement) = &shard.core.placement else { return search };
    let mut compactor = Compactor::new(Purpose::Adopt);
    compactor.move_into(placement.zones.of_shard(shard.index), |compactor| {
        while reach.groups > 0
            && reach.strays > 0
            && !compactor.has_replaced_much()
            && shard.storage.stray_hand < shard.storage.table().groups()
        {
            for slot in shard.storage.table().slots_in(shard.storage.stray_hand) {
                let mark = shard.storage.table().mark(slot);
                if !mark.is_stray() {
                    continue;
                }
                placement::compact_slot(shard, slot, compactor);
                reach.strays = reach.strays.saturating_sub(1);
                if compactor.take_outcome().is_stray {
                    search.left_strays = true;
                } else {
                    shard.storage.table().set_mark(slot, mark.stray(false));
                    search.adopted_bytes += shard.storage.entries.charge(slot).bytes();
                }
            }
            shard.storage.stray_hand += 1;
            reach.groups -= 1;
        }
    });
    gone.drop_later(compactor.take_replaced());
    if shard.storage.stray_hand >= shard.storage.table().groups() {
        (shard.storage.stray_hand, search.reached_end) = (0, true);
    }
    search
}

/// The governor's part of the search, for one tick.
pub(crate) fn adopt_strays<K, V, S>(core: &Core<K, V, S>) {
    let Some(placement) = &core.placement else { return };
    let mut allowance = core.budget.limit(Unit::Bytes) / CAPACITY_PER_TICK;
    let mut fruitless = 0;
    while allowance > 0 && fruitless < FRUITLESS_BATCHES {
        let unsearched = match placement.unsearched_shards.load(Relaxed) {
            // Inserts move the hands too, so a lap may begin part-way. Two see every entry.
            0 if placement.has_strays.swap(false, Relaxed) => 2 * core.shards.len(),
            0 => return,
            unsearched => unsearched,
        };
        let index = unsearched % core.shards.len();
        let search = core.change(index, |shard, gone| adopt(shard, PER_BATCH, gone));
        if search.left_strays {
            placement.note_stray();
        }
        let unsearched = unsearched - usize::from(search.reached_end);
        placement.unsearched_shards.store(unsearched, Relaxed);
        allowance = allowance.saturating_sub(search.adopted_bytes);
        fruitless = if search.adopted_bytes > 0 { 0 } else { fruitless + 1 };
        report_progress();
    }
}
