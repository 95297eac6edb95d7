//! What has left a shard, held until its lock is released.

use std::any::Any;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::Arc;

use smallvec::SmallVec;

use super::flight::Flight;
use super::stats::RemovalCause;

pub(super) type Listener<K, V> = dyn Fn(&K, &V, RemovalCause) + Send + Sync;

enum Departure<K, V> {
    Entry((K, V), RemovalCause),
    /// A load that a write has overtaken, whose waiters must start again.
    Overtaken(Arc<Flight<V>>),
}

pub(super) struct Departures<'a, K, V> {
    listener: Option<&'a Listener<K, V>>,
    waiting: SmallVec<[Departure<K, V>; 2]>,
    /// The first panic of a destructor or the listener. It is raised again once the work is done,
    /// so that one bad value neither cuts a shrink short nor, with a second, aborts the process.
    panic: Option<Box<dyn Any + Send>>,
}

impl<'a, K, V> Departures<'a, K, V> {
    #[inline]
    pub(super) fn new(listener: Option<&'a Listener<K, V>>) -> Self {
        Self { listener, waiting: SmallVec::new(), panic: None }
    }

    #[inline]
    pub(super) fn push(&mut self, entry: (K, V), cause: RemovalCause) {
        if std::mem::needs_drop::<(K, V)>() || self.listener.is_some() {
            self.waiting.push(Departure::Entry(entry, cause));
        }
    }

    pub(super) fn overtake(&mut self, flight: Arc<Flight<V>>) {
        self.waiting.push(Departure::Overtaken(flight));
    }

    /// Tells the listener of one entry. No lock may be held.
    #[inline]
    pub(super) fn announce(&mut self, (key, value): &(K, V), cause: RemovalCause) {
        if let Some(listener) = self.listener {
            self.guarded(|| listener(key, value, cause));
        }
    }

    /// Announces and drops one entry. No lock may be held.
    #[inline]
    pub(super) fn see_off(&mut self, entry: (K, V), cause: RemovalCause) {
        self.announce(&entry, cause);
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

    /// Lets go of everything so far, oldest first. No lock may be held.
    #[inline]
    pub(super) fn flush(&mut self) {
        self.waiting.reverse();
        while let Some(departure) = self.waiting.pop() {
            match departure {
                Departure::Entry(entry, cause) => self.see_off(entry, cause),
                Departure::Overtaken(flight) => self.guarded(|| flight.end(None)),
            }
        }
    }
}

impl<K, V> Drop for Departures<'_, K, V> {
    #[inline]
    fn drop(&mut self) {
        if !self.waiting.is_empty() {
            self.flush();
        }
        if let Some(panic) = self.panic.take()
            && !std::thread::panicking()
        {
            resume_unwind(panic);
        }
    }
}
