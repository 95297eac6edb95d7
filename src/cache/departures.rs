//! What has left a shard, held until its lock is released.

use std::any::Any;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::Arc;

use smallvec::SmallVec;

use super::budget::Budget;
use super::flight::Flight;
use super::pins::Record;
use super::stats::RemovalCause;
use crate::weigh::Scales;

pub(super) type Listener<K, V> = dyn Fn(&K, &V, RemovalCause) + Send + Sync;

/// An entry that has been taken from under its key.
pub(super) enum Leaver<K, V> {
    Owned((K, V)),
    /// Handles may still be reading it.
    Pinned(Arc<Record<K, V>>),
}

/// The place of an entry that is set to leave, but may be called back.
pub(super) struct Parked(usize);

enum Departure<K, V> {
    Entry(Leaver<K, V>, RemovalCause),
    /// A load that a write has overtaken, whose waiters must start again.
    Overtaken(Arc<Flight<V>>),
    /// Values that have been replaced by their clones.
    Originals(Vec<Box<dyn Any>>),
}

pub(super) struct Departures<'a, K, V> {
    listener: Option<&'a Listener<K, V>>,
    scales: &'a Scales<K, V>,
    budget: &'a Budget,
    waiting: SmallVec<[Departure<K, V>; 2]>,
    /// The first panic of a destructor or the listener. It is raised again once the work is done,
    /// so that one bad value neither cuts a shrink short nor, with a second, aborts the process.
    panic: Option<Box<dyn Any + Send>>,
}

impl<'a, K, V> Departures<'a, K, V> {
    #[inline]
    pub(super) fn new(
        listener: Option<&'a Listener<K, V>>,
        scales: &'a Scales<K, V>,
        budget: &'a Budget,
    ) -> Self {
        Self { listener, scales, budget, waiting: SmallVec::new(), panic: None }
    }

    #[inline]
    pub(super) fn push(&mut self, entry: (K, V), cause: RemovalCause) {
        if std::mem::needs_drop::<(K, V)>() || self.listener.is_some() {
            self.push_any(Leaver::Owned(entry), cause);
        }
    }

    #[inline]
    pub(super) fn push_any(&mut self, leaver: Leaver<K, V>, cause: RemovalCause) {
        self.waiting.push(Departure::Entry(leaver, cause));
    }

    pub(super) fn park(&mut self, entry: (K, V), cause: RemovalCause) -> Parked {
        self.push_any(Leaver::Owned(entry), cause);
        Parked(self.waiting.len() - 1)
    }

    pub(super) fn unpark(&mut self, Parked(place): Parked) -> (K, V) {
        match self.waiting.remove(place) {
            Departure::Entry(Leaver::Owned(entry), _) => entry,
            _ => unreachable!("nothing is flushed while an entry is parked"),
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.waiting.is_empty()
    }

    pub(super) fn overtake(&mut self, flight: Arc<Flight<V>>) {
        self.waiting.push(Departure::Overtaken(flight));
    }

    pub(super) fn drop_later(&mut self, originals: Vec<Box<dyn Any>>) {
        if !originals.is_empty() {
            self.waiting.push(Departure::Originals(originals));
        }
    }

    /// Tells the listener of one entry. No lock may be held.
    #[inline]
    fn announce(&mut self, (key, value): &(K, V), cause: RemovalCause) {
        if let Some(listener) = self.listener {
            self.guarded(|| listener(key, value, cause));
        }
    }

    /// Announces and drops one entry. No lock may be held.
    #[inline]
    pub(super) fn see_off(&mut self, leaver: Leaver<K, V>, cause: RemovalCause) {
        match leaver {
            Leaver::Owned(entry) => {
                self.announce(&entry, cause);
                self.destroy(entry);
            }
            Leaver::Pinned(record) => {
                self.announce(&record.entry, cause);
                self.let_go(record);
            }
        }
    }

    /// Announces one entry, and returns its value. No lock may be held.
    pub(super) fn hand_back(&mut self, leaver: Leaver<K, V>, cause: RemovalCause) -> V
    where
        V: Clone,
    {
        match leaver {
            Leaver::Owned(entry) => {
                self.announce(&entry, cause);
                entry.1
            }
            Leaver::Pinned(record) => {
                let value = catch_unwind(AssertUnwindSafe(|| record.entry.1.clone()));
                self.see_off(Leaver::Pinned(record), cause);
                value.unwrap_or_else(|panic| resume_unwind(panic))
            }
        }
    }

    /// Drops one reference to a record that its shard has given up. The last frees its bytes.
    pub(super) fn let_go(&mut self, record: Arc<Record<K, V>>) {
        if let Some(Record { entry, bytes, .. }) = crate::sync::take_if_last(record) {
            self.budget.release(bytes);
            self.destroy(entry);
        }
    }

    #[inline]
    fn destroy(&mut self, (key, value): (K, V)) {
        let scales = self.scales;
        if std::mem::needs_drop::<(K, V)>() && scales.is_audit_due() {
            return self.guarded(|| scales.audit((key, value)));
        }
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
        if self.waiting.len() > 1 {
            self.waiting.reverse();
        }
        while let Some(departure) = self.waiting.pop() {
            match departure {
                Departure::Entry(entry, cause) => self.see_off(entry, cause),
                Departure::Overtaken(flight) => self.guarded(|| flight.end(None)),
                Departure::Originals(originals) => self.guarded(|| drop(originals)),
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
