//! The duty to load a key that is only [noted](crate::cache::shard::solo) in its shard.

use std::cell::Cell;
use std::hash::{BuildHasher, Hash};
use std::mem::ManuallyDrop;
use std::num::NonZero;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::ticket::Ticket;
use crate::cache::engine::core::Core;
use crate::cache::engine::swap;
use crate::cache::engine::write::{self, Incoming, InsertOptions};
use crate::cache::shard::record::Hold;
use crate::cache::shard::storage::Shard;
use crate::cache::shard::waits;
use crate::sync::local;

/// A number for a load that no other has had, since a stand-in may outlive the load by far. It is
/// odd, and so differs from the address of any flight.
#[inline]
fn new_id() -> NonZero<usize> {
    const PER_BLOCK: usize = 1 << 12;
    static BLOCKS: AtomicUsize = AtomicUsize::new(0);
    local! {
        static NEXT: Cell<usize> = Cell::new(0);
    }
    let number = match NEXT.get() {
        number if number.is_multiple_of(PER_BLOCK) => BLOCKS.fetch_add(PER_BLOCK, Relaxed),
        number => number,
    };
    NEXT.set(number.wrapping_add(1));
    NonZero::<usize>::MIN | number << 1
}

/// A note that has been left in a shard, and must become a [`SoloTicket`]. It is one word, so that a
/// lookup can return it in a register.
pub(crate) struct SoloClaim(NonZero<usize>);

impl SoloClaim {
    /// For a key that is not in its `shard`, which the caller is reading. `None` if the key may be
    /// loading, or there is no room for the note.
    #[inline]
    pub(crate) fn make<K: Copy, V>(shard: &Shard<K, V>, hash: u64, key: K) -> Option<Self> {
        shard.families.prefetch_head(&key);
        let id = new_id();
        let is_unloaded = shard.loads.find(hash, |_| true).is_none();
        (is_unloaded && shard.solo_load.begin(id.get(), hash, key)).then_some(Self(id))
    }
}

/// Dropping it unfulfilled lets a waiter take over.
pub(crate) struct SoloTicket<'a, K: Hash + Eq + Copy, V: Clone, S: BuildHasher> {
    core: &'a Core<K, V, S>,
    hash: u64,
    key: K,
    id: usize,
}

impl<'a, K: Hash + Eq + Copy, V: Clone, S: BuildHasher> SoloTicket<'a, K, V, S> {
    #[inline(always)]
    pub(crate) fn new(core: &'a Core<K, V, S>, (hash, key): (u64, K), claim: SoloClaim) -> Self {
        Self { core, hash, key, id: claim.0.get() }
    }

    #[inline(always)]
    pub(crate) fn run<R>(&self, loader: impl FnOnce() -> R) -> R {
        waits::within_solo(self.id, loader)
    }

    /// As [`Ticket::fulfil_pinned`].
    #[inline(always)]
    pub(crate) fn fulfil_pinned(
        self,
        mut value: V,
        options: InsertOptions,
    ) -> Result<Hold<(K, V)>, V> {
        let Self { core, hash, key, id } = self;
        let terms = write::place_pinned(core, (hash, &key), &mut value, options);
        let index = core.shard_of(hash);
        let mut shard = core.shards.write(index);
        let _ = ManuallyDrop::new(self);
        shard.families.prefetch_neighbours(shard.likely_victim, &key);
        if !shard.solo_load.end(id) {
            let ticket = Ticket::of_listed_load(core, &shard, hash, id);
            drop(shard);
            return match ticket {
                Some(ticket) => ticket.store_pinned(value, terms),
                None => Err(value),
            };
        }
        // The note was still there, so nobody has stored the key or begun to load it.
        if let Some(terms) = terms
            && let Some(victim) = swap::spare_record(core, &mut shard, terms)
        {
            return Ok(swap::take_over_record(core, shard, victim, (hash, (key, value)), terms));
        }
        let mut incoming = Incoming::new(Some((key, value)), hash, terms);
        write::make_room_and_pin(core, index, shard, &mut incoming)
            .map_err(|_| incoming.entry.expect("an entry that is refused stays").1)
    }
}

impl<K: Hash + Eq + Copy, V: Clone, S: BuildHasher> Drop for SoloTicket<'_, K, V, S> {
    #[cold]
    fn drop(&mut self) {
        let Self { core, hash, id, .. } = *self;
        let mut shard = core.shards.write(core.shard_of(hash));
        shard.solo_load.end(id);
        let ticket = Ticket::of_listed_load(core, &shard, hash, id);
        drop(shard);
        drop(ticket);
    }
}
