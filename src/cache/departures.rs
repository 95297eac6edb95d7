//! Entries that have left a shard, held until its lock is released.

use std::any::Any;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

use smallvec::SmallVec;

use super::stats::RemovalCause;

pub(super) struct Departures<K, V> {
    waiting: SmallVec<[((K, V), RemovalCause); 2]>,
    /// The first panic of a destructor. It is raised again once the work is done, so that one bad
    /// value neither cuts a shrink short nor, with a second, aborts the process.
    panic: Option<Box<dyn Any + Send>>,
}

impl<K, V> Departures<K, V> {
    #[inline]
    pub(super) fn new() -> Self {
        Self { waiting: SmallVec::new(), panic: None }
    }

    #[inline]
    pub(super) fn push(&mut self, entry: (K, V), cause: RemovalCause) {
        if std::mem::needs_drop::<(K, V)>() {
            self.waiting.push((entry, cause));
        }
    }

    /// Lets go of one entry. No lock may be held.
    #[inline]
    pub(super) fn see_off(&mut self, entry: (K, V), _cause: RemovalCause) {
        let (key, value) = entry;
        self.guarded(|| drop(key));
        self.guarded(|| drop(value));
    }

    #[inline]
    fn guarded(&mut self, user_code: impl FnOnce()) {
        if let Err(panic) = catch_unwind(AssertUnwindSafe(user_code)) {
            self.panic.get_or_insert(panic);
        }
    }

    /// Lets go of the entries so far, oldest first. No lock may be held.
    #[inline]
    pub(super) fn flush(&mut self) {
        self.waiting.reverse();
        while let Some((entry, cause)) = self.waiting.pop() {
            self.see_off(entry, cause);
        }
    }
}

impl<K, V> Drop for Departures<K, V> {
    #[inline]
    fn drop(&mut self) {
        self.flush();
        if let Some(panic) = self.panic.take()
            && !std::thread::panicking()
        {
            resume_unwind(panic);
        }
    }
}
