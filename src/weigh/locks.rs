//! [`Weigh`] for values behind a lock or in a cell.
//!
//! They are weighed as they are at insertion. Moving them needs no locking, since the cache then
//! has sole access.

use std::sync::{Mutex, OnceLock, PoisonError, RwLock, TryLockError, TryLockResult};

use super::{ClonedTypes, Weigh, compact_items, forward_cloned_types};
use crate::heap::Compactor;
use crate::sync::Backoff;

/// How often a lock is tried, which takes a few milliseconds. Its holder may be the inserting
/// thread itself, so we cannot wait for good.
const ATTEMPTS: u32 = 120;
/// What is charged for contents that stayed locked. A governor corrects a figure that is wrong.
const LOCKED_CONTENTS: u64 = 1 << 10;

fn weigh_when_unlocked(try_weigh: impl Fn() -> Option<u64>) -> u64 {
    let mut backoff = Backoff::default();
    let attempt = |_| try_weigh().or_else(|| (backoff.snooze(), None).1);
    (0..ATTEMPTS).find_map(attempt).unwrap_or(LOCKED_CONTENTS)
}

fn ignoring_poison<G>(attempt: TryLockResult<G>) -> Option<G> {
    match attempt {
        Ok(guard) => Some(guard),
        Err(TryLockError::Poisoned(poisoned)) => Some(poisoned.into_inner()),
        Err(TryLockError::WouldBlock) => None,
    }
}

macro_rules! locks {
    ($($type:ty: $lock:ident => $try_read:expr, $get_mut:expr;)*) => {$(
        /// If it stays locked for some milliseconds, its contents are charged as 1 KiB.
        impl<T: Weigh> Weigh for $type {
            forward_cloned_types!(T);

            fn heap_size(&self) -> u64 {
                let $lock = self;
                match std::mem::needs_drop::<T>() {
                    true => weigh_when_unlocked(|| $try_read.map(|guard| T::heap_size(&guard))),
                    false => 0,
                }
            }

            fn compact(&mut self, compactor: &mut Compactor) {
                let $lock = self;
                T::compact($get_mut, compactor);
            }
        }
    )*};
}

locks! {
    Mutex<T>: lock =>
        ignoring_poison(lock.try_lock()), lock.get_mut().unwrap_or_else(PoisonError::into_inner);
    RwLock<T>: lock =>
        ignoring_poison(lock.try_read()), lock.get_mut().unwrap_or_else(PoisonError::into_inner);
    parking_lot::Mutex<T>: lock => lock.try_lock(), lock.get_mut();
    parking_lot::RwLock<T>: lock => lock.try_read(), lock.get_mut();
}

impl<T: Weigh> Weigh for OnceLock<T> {
    forward_cloned_types!(T);

    fn heap_size(&self) -> u64 {
        self.get().map_or(0, T::heap_size)
    }

    fn compact(&mut self, compactor: &mut Compactor) {
        compact_items(self.get_mut(), compactor);
    }
}
