//! The same primitives as `real.rs`, as loom checks them.

pub(crate) use loom::cell::{MutPtr as ExclusivePtr, UnsafeCell};
pub(crate) use loom::sync::{Condvar, Mutex, MutexGuard, atomic};

pub(crate) type LatchWriteGuard<'a> = loom::sync::RwLockWriteGuard<'a, ()>;

/// loom's `RwLock` with the interface of parking_lot's.
#[derive(Default)]
pub(crate) struct Latch(loom::sync::RwLock<()>);

impl Latch {
    pub(crate) fn read(&self) -> loom::sync::RwLockReadGuard<'_, ()> {
        self.0.read().unwrap()
    }

    pub(crate) fn write(&self) -> LatchWriteGuard<'_> {
        self.0.write().unwrap()
    }

    pub(crate) fn try_write(&self) -> Option<LatchWriteGuard<'_>> {
        self.0.try_write().ok()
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
