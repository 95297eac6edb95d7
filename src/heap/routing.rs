//! Sending a thread's allocations to a zone for a while.
//!
//! The global allocator asks here. That is what lets a plain `clone`, or `Vec::with_capacity`, of
//! any type put its memory in the caches' pages.
#![allow(unsafe_code)]

use std::alloc::Layout;
use std::cell::Cell;
use std::ptr::{self, NonNull};

use super::counters;
use super::size_class::is_small;
use super::space::Space;
use super::zone::{Block, Zone, ZoneGuard};

thread_local! {
    /// Null, or the route of a call to `into_zone` that is running on this thread.
    static ROUTE: Cell<*mut Route<'static>> = const { Cell::new(ptr::null_mut()) };
    /// The bytes that this thread's routes have placed so far.
    static PLACED: Cell<u64> = const { Cell::new(0) };
}

struct Route<'a> {
    zone: &'a Zone,
    /// Taken with the first allocation, since large values make none.
    guard: Option<ZoneGuard<'a>>,
    placed: usize,
}

impl Drop for Route<'_> {
    #[inline]
    fn drop(&mut self) {
        if self.placed > 0 {
            counters::add_live(self.placed as i64);
        }
    }
}

/// Puts back the route that was in force, also after a panic.
struct Restore(*mut Route<'static>);

impl Drop for Restore {
    #[inline]
    fn drop(&mut self) {
        ROUTE.set(self.0);
    }
}

/// Runs `work` with this thread's small allocations served by `zone`, which stays locked from the
/// first of them. The caller must keep the thread from waiting at the gate meanwhile.
#[inline]
pub(super) fn into_zone<R>(zone: &Zone, work: impl FnOnce() -> R) -> R {
    let mut route = Route { zone, guard: None, placed: 0 };
    // Declared after `route`, so the pointer is withdrawn before `route` is dropped.
    let _restore = Restore(ROUTE.replace((&raw mut route).cast()));
    work()
}

/// Runs `work` with this thread's allocations served by jemalloc.
#[inline]
pub(crate) fn into_shared_heap<R>(work: impl FnOnce() -> R) -> R {
    let _restore = Restore(ROUTE.replace(ptr::null_mut()));
    work()
}

/// Whether this thread's small allocations should go to [`allocate`].
#[inline(always)]
pub(crate) fn is_routed() -> bool {
    !ROUTE.get().is_null()
}

/// A count that rises with each byte that this thread places.
#[inline]
pub(super) fn placed_by_this_thread() -> u64 {
    PLACED.get()
}

/// A block from the zone that this thread is routed to, if it is and the block can be had.
#[inline]
pub(crate) fn allocate(layout: Layout) -> Option<Block> {
    is_small(layout.size()).then_some(())?;
    // The zone's own bookkeeping allocates too, and must not come back here.
    let withdrawn = Restore(ROUTE.replace(ptr::null_mut()));
    // SAFETY: `into_zone` keeps the route and its zone alive while the pointer is set, and does not
    // touch the route meanwhile. The pointer is withdrawn, so this is the only reference.
    let route = unsafe { withdrawn.0.as_mut() }?;
    let block = route.guard.get_or_insert_with(|| route.zone.lock()).allocate(layout)?;
    route.placed += block.bytes;
    PLACED.set(PLACED.get() + block.bytes as u64);
    Some(block)
}

/// Frees a block of the caches' pages, from any thread.
///
/// # Safety
/// [`allocate`] must have returned `block` for `layout`, and it must not be used again.
#[inline]
pub(crate) unsafe fn free(block: *mut u8, layout: Layout) {
    if let (Some(space), Some(block)) = (Space::reserved(), NonNull::new(block)) {
        // SAFETY: the caller vouches for the block, and only zones of this space are routed to.
        counters::add_live(-(unsafe { space.free(block, layout) } as i64));
    }
}
