//! The same primitives as `real.rs`, as loom checks them.

pub(crate) use loom::cell::{MutPtr as ExclusivePtr, UnsafeCell};
pub(crate) use loom::sync::{Condvar, Mutex, MutexGuard, atomic};

/// A reader-writer lock with the interface of parking_lot's. Loom's own will not do: it blocks a
/// thread in `try_write` if another takes the lock first.
#[derive(Default)]
pub(crate) struct Latch {
    /// The number of readers, or -1 for a writer.
    holders: Mutex<i32>,
    released: Condvar,
}

pub(crate) struct LatchGuard<'a>(&'a Latch, i32);
pub(crate) type LatchWriteGuard<'a> = LatchGuard<'a>;

impl Latch {
    fn acquire(&self, step: i32, wait: bool) -> Option<LatchGuard<'_>> {
        let mut holders = self.holders.lock().unwrap();
        while *holders < 0 || (step < 0 && *holders > 0) {
            holders = if wait { self.released.wait(holders).unwrap() } else { return None };
        }
        *holders += step;
        Some(LatchGuard(self, step))
    }

    pub(crate) fn read(&self) -> LatchGuard<'_> {
        self.acquire(1, true).unwrap()
    }

    pub(crate) fn write(&self) -> LatchGuard<'_> {
        self.acquire(-1, true).unwrap()
    }

    pub(crate) fn try_write(&self) -> Option<LatchGuard<'_>> {
        self.acquire(-1, false)
    }
}

impl Drop for LatchGuard<'_> {
    fn drop(&mut self) {
        *self.0.holders.lock().unwrap() -= self.1;
        self.0.released.notify_all();
    }
}

macro_rules! per_thread {
    (static $name:ident: $type:ty = $value:expr;) => {
        loom::thread_local!(static $name: $type = $value);
    };
}
pub(crate) use per_thread;

pub(crate) const fn real_or_model(_real: usize, model: usize) -> usize {
    model
}

/// loom treats `SeqCst` accesses as `AcqRel`, and models their total order only for fences.
pub(crate) fn order_seq_cst() {
    atomic::fence(atomic::Ordering::SeqCst);
}

#[derive(Default)]
pub(crate) struct Backoff(());

impl Backoff {
    pub(crate) fn snooze(&mut self) {
        loom::thread::yield_now();
    }
}

/// Starts again with each execution, which loom needs to be repeatable.
pub(crate) fn take_number() -> usize {
    loom::lazy_static!(static ref NEXT: std::sync::atomic::AtomicUsize = 0.into(););
    NEXT.fetch_add(1, atomic::Ordering::Relaxed)
}
