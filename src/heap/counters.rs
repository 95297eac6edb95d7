//! How many bytes are alive in the zones, in all and by thread.

use std::cell::Cell;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};

use crossbeam_utils::CachePadded;

use crate::memory::jemalloc;

/// Threads add to different counters, so that they do not fight over one cache line.
const STRIPES: usize = 64;
/// A thread adds to them in steps of this size, which saves an atomic operation on most frees.
const BATCH: u64 = 4 << 10;

static LIVE: [CachePadded<AtomicI64>; STRIPES] =
    [const { CachePadded::new(AtomicI64::new(0)) }; STRIPES];

thread_local! {
    static STRIPE: Cell<usize> = const { Cell::new(usize::MAX) };
    /// What this thread has freed in the zones, less what it has allocated there.
    static FREED: Cell<i64> = const { Cell::new(0) };
    /// What it has yet to add to its stripe, and how large that may get.
    static UNCOUNTED: Cell<(i64, u64)> = const { Cell::new((0, 0)) };
}

/// Counts `bytes` as allocated in the zones, or as freed if they are negative.
#[inline]
pub(super) fn add_live(bytes: i64) {
    FREED.set(FREED.get() - bytes);
    let (earlier, batch) = UNCOUNTED.get();
    let mut uncounted = earlier + bytes;
    if uncounted.unsigned_abs() > batch {
        let stripe = LIVE.get(STRIPE.get()).unwrap_or_else(choose_stripe);
        stripe.fetch_add(std::mem::take(&mut uncounted), Relaxed);
    }
    UNCOUNTED.set((uncounted, batch));
}

/// Lets this thread count in batches. It must turn that off again before it ends.
pub(crate) fn set_batching(is_on: bool) {
    UNCOUNTED.set((UNCOUNTED.get().0, if is_on { BATCH } else { 0 }));
    add_live(0);
}

#[cold]
fn choose_stripe() -> &'static CachePadded<AtomicI64> {
    STRIPE.set(crate::sync::take_number() % STRIPES);
    &LIVE[STRIPE.get()]
}

pub(super) fn live() -> u64 {
    LIVE.iter().map(|stripe| stripe.load(Relaxed)).sum::<i64>().max(0) as u64
}

/// What this thread has freed less what it has allocated, in jemalloc and in the zones.
pub(crate) fn freed_by_this_thread() -> i64 {
    jemalloc::freed_by_this_thread().unwrap_or(0).wrapping_add(FREED.get())
}

/// Counts what a helper freed on this thread's behalf as this thread's.
pub(crate) fn credit_freed(bytes: i64) {
    FREED.set(FREED.get() + bytes);
}

/// What `work` returns, and the bytes that it allocated and did not free.
pub(crate) fn net_allocated<R>(work: impl FnOnce() -> R) -> (R, i64) {
    let before = freed_by_this_thread();
    let result = work();
    (result, before.wrapping_sub(freed_by_this_thread()))
}
