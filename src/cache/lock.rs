//! Reader-writer locks whose readers write only memory of their own.
//!
//! An ordinary lock makes every reader write its word, so that line bounces between cores. Here a
//! reader instead announces itself in a *stripe*, a cache line that in practice only its thread
//! uses, and then checks that the shard is open to that stripe. A writer closes the shard, and then
//! waits for the stripes that it was open to. Each side writes and then reads with `SeqCst`, so at
//! least one sees the other.
//!
//! A reader that finds the shard closed takes an ordinary latch, and opens the shard to its stripe
//! on the way. A writer that had to check many stripes leaves them closed, so its cost follows the
//! reads since the last write and not the number of threads.
#![allow(unsafe_code)]

use std::cell::Cell;
use std::ops::{Deref, DerefMut};
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crossbeam_utils::CachePadded;

use crate::allocator::Section;
use crate::sync::atomic::Ordering::{Release, SeqCst};
use crate::sync::atomic::{AtomicU32, AtomicUsize};
use crate::sync::{
    Backoff, ExclusivePtr, Latch, LatchWriteGuard, UnsafeCell, order_seq_cst, per_thread,
    real_or_model, take_number,
};

const IDLE: usize = usize::MAX;
const UNASSIGNED: usize = usize::MAX;
/// Stripes this far apart share a bit of [`Shard::open`].
const MASK_BITS: usize = u32::BITS as usize;
/// A writer reopens the shard only to this many stripes or fewer.
const MOST_KEPT_OPEN: u32 = real_or_model(4, 1) as u32;

per_thread! {
    static STRIPE: Cell<usize> = Cell::new(UNASSIGNED);
}

/// A set of values, each under a lock of its own.
pub(super) struct ShardLocks<T> {
    stripes: Box<[CachePadded<Stripe>]>,
    shards: Box<[CachePadded<Shard<T>>]>,
}

#[repr(C)]
struct Shard<T> {
    /// The stripes that may read without the latch. It gains bits under the shared latch, and is
    /// zero while a writer has access.
    open: AtomicU32,
    latch: Latch,
    value: UnsafeCell<T>,
}

struct Stripe {
    /// The shard being read. Whoever changes it from `IDLE` owns the stripe until it sets it back.
    reading: AtomicUsize,
    /// Misses and hits. Only the stripe's owner writes them, so they need no atomic addition.
    owned_tally: [AtomicU64; 2],
    shared_tally: [AtomicU64; 2],
}

// SAFETY: as for `RwLock`: readers share `&T` between threads, and a writer has `&mut T` alone.
unsafe impl<T: Send + Sync> Sync for ShardLocks<T> {}

/// Whether a read counts as a hit or a miss.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Tally {
    Counted,
    Uncounted,
}

fn stripe_count() -> usize {
    // Twice the cores, so that running threads can all find a stripe beside preempted ones.
    static COUNT: LazyLock<usize> = LazyLock::new(|| {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        real_or_model((cores * 2).clamp(16, 256).next_power_of_two(), 2)
    });
    *COUNT
}

impl<T> ShardLocks<T> {
    pub(super) fn new(values: impl Iterator<Item = T>) -> Self {
        let stripe = |_| Stripe {
            reading: AtomicUsize::new(IDLE),
            owned_tally: Default::default(),
            shared_tally: Default::default(),
        };
        let shard = |value| Shard {
            open: AtomicU32::new(0),
            latch: Latch::default(),
            value: UnsafeCell::new(value),
        };
        Self {
            stripes: (0..stripe_count()).map(stripe).map(CachePadded::new).collect(),
            shards: values.map(shard).map(CachePadded::new).collect(),
        }
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.shards.len()
    }

    /// Runs `read` with shared access to one shard. `Some` is a hit, if it is counted.
    #[inline(always)]
    pub(super) fn read<R>(
        &self,
        index: usize,
        tally: Tally,
        read: impl FnOnce(&T) -> Option<R>,
    ) -> Option<R> {
        let _section = Section::enter(self);
        let (shard, own) = (&self.shards[index], STRIPE.with(Cell::get));
        // Acquire on success also orders our tally after the previous owner's.
        if let Some(stripe) = self.stripes.get(own)
            && stripe.reading.compare_exchange(IDLE, index, SeqCst, Relaxed).is_ok()
        {
            let _announcement = Announcement(stripe);
            order_seq_cst();
            if shard.open.load(SeqCst) & bit(own) != 0 {
                // SAFETY: the shard was open to this stripe after we announced ourselves in it. So
                // no writer has access, and any that comes waits until the announcement ends.
                let found = shard.value.with(|value| read(unsafe { &*value }));
                if tally == Tally::Counted {
                    let count = &stripe.owned_tally[usize::from(found.is_some())];
                    count.store(count.load(Relaxed) + 1, Relaxed);
                }
                return found;
            }
        } else {
            self.change_stripe();
        }
        self.read_latched(shard, tally, read)
    }

    /// Moves on from a stripe that another thread is using.
    #[cold]
    fn change_stripe(&self) {
        STRIPE.with(|own| own.set(take_number() % self.stripes.len()));
    }

    #[cold]
    #[inline(never)]
    fn read_latched<R>(
        &self,
        shard: &Shard<T>,
        tally: Tally,
        read: impl FnOnce(&T) -> Option<R>,
    ) -> Option<R> {
        let _latch = shard.latch.read();
        let own = STRIPE.with(Cell::get);
        // Release: a later reader in this stripe takes no latch, and gets the last write from here.
        shard.open.fetch_or(bit(own), Release);
        // SAFETY: writers hold the latch exclusively.
        let found = shard.value.with(|value| read(unsafe { &*value }));
        if tally == Tally::Counted {
            self.count(found.is_some());
        }
        found
    }

    /// Counts a lookup that did not own a stripe.
    pub(super) fn count(&self, is_hit: bool) {
        self.stripes[self.own_stripe()].shared_tally[usize::from(is_hit)].fetch_add(1, Relaxed);
    }

    pub(super) fn stripes(&self) -> usize {
        self.stripes.len()
    }

    /// The stripe that this thread prefers.
    #[inline]
    pub(super) fn own_stripe(&self) -> usize {
        if STRIPE.with(Cell::get) == UNASSIGNED {
            self.change_stripe();
        }
        STRIPE.with(Cell::get)
    }

    /// The counted reads so far, as misses and hits.
    pub(super) fn tally(&self) -> [u64; 2] {
        [0, 1].map(|outcome| {
            let counts = self.stripes.iter().flat_map(|s| [&s.owned_tally, &s.shared_tally]);
            counts.map(|count| count[outcome].load(Relaxed)).sum()
        })
    }

    #[inline]
    pub(super) fn write(&self, index: usize) -> WriteGuard<'_, T> {
        let section = Section::enter(self);
        self.shut_out_readers(index, self.shards[index].latch.write(), section)
    }

    /// For a thread that holds another shard, and so must not queue behind a writer. It still
    /// waits for readers, which wait for nobody.
    pub(super) fn try_write(&self, index: usize) -> Option<WriteGuard<'_, T>> {
        let section = Section::anonymous();
        Some(self.shut_out_readers(index, self.shards[index].latch.try_write()?, section))
    }

    #[inline]
    fn shut_out_readers<'a>(
        &'a self,
        index: usize,
        latch: LatchWriteGuard<'a>,
        section: Section,
    ) -> WriteGuard<'a, T> {
        let shard = &self.shards[index];
        // Relaxed: it changes only under the latch.
        let was_open = shard.open.load(Relaxed);
        if was_open != 0 {
            shard.open.swap(0, SeqCst);
            order_seq_cst();
        }
        let mut unchecked = was_open;
        while unchecked != 0 {
            let mut number = unchecked.trailing_zeros() as usize;
            while let Some(stripe) = self.stripes.get(number) {
                let mut backoff = Backoff::default();
                while stripe.reading.load(SeqCst) == index {
                    backoff.snooze();
                }
                number += MASK_BITS;
            }
            unchecked &= unchecked - 1;
        }
        let reopen = if was_open.count_ones() <= MOST_KEPT_OPEN { was_open } else { 0 };
        WriteGuard {
            value: shard.value.get_mut(),
            _reopen: Reopen { open: &shard.open, stripes: reopen },
            _latch: latch,
            _section: section,
        }
    }
}

#[inline(always)]
fn bit(stripe: usize) -> u32 {
    1 << (stripe % MASK_BITS)
}

/// Frees the stripe, also when the reader panics.
struct Announcement<'a>(&'a Stripe);

impl Drop for Announcement<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        // Release: our reads come before the writes of a writer that sees the stripe idle.
        self.0.reading.store(IDLE, Release);
    }
}

/// Exclusive access to one shard. The fields are dropped in the order that unlocking needs.
pub(super) struct WriteGuard<'a, T> {
    value: ExclusivePtr<T>,
    _reopen: Reopen<'a>,
    _latch: LatchWriteGuard<'a>,
    _section: Section,
}

struct Reopen<'a> {
    open: &'a AtomicU32,
    stripes: u32,
}

impl Drop for Reopen<'_> {
    #[inline]
    fn drop(&mut self) {
        // Release: our writes come before the reads of a reader that sees the shard open.
        self.open.store(self.stripes, Release);
    }
}

impl<T> Deref for WriteGuard<'_, T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        // SAFETY: we hold the latch exclusively, and the readers without it have left.
        self.value.with(|value| unsafe { &*value })
    }
}

impl<T> DerefMut for WriteGuard<'_, T> {
    #[inline]
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: as for `deref`, and the guard is borrowed mutably.
        self.value.with(|value| unsafe { &mut *value })
    }
}
