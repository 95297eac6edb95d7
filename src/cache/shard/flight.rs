//! A load in progress, and the callers that wait for it.

use std::any::Any;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use super::waits::{self, Caller, Frame, Target, Waiting};
use crate::sync::{Watch, block_on_for, this_thread, timeout};

/// A loader may depend on a blocked thread in ways that we cannot see, such as through a thread pool.
/// So after this long one blocked thread loads for itself, and the next after twice as long.
const PATIENCE: Duration = Duration::from_secs(10);
/// A rayon worker may have interrupted just the job that the loader is waiting for.
const PATIENCE_OF_RAYON: Duration = Duration::from_millis(500);
/// An independent task loads for itself once the loader has not been polled for this long.
const PATIENCE_OF_TASKS: Duration = Duration::from_millis(500);
/// More stand-ins than this within each other are taken for endless recursion.
const MOST_NESTED_STAND_INS: usize = 64;

/// A shard's record of a load. Whoever takes it out of the shard must end the flight.
pub(crate) struct Load<K, V> {
    /// Shared with the loader's ticket, which takes it back to store it.
    pub(crate) key: Arc<K>,
    pub(crate) flight: Arc<Flight<V>>,
    pub(crate) is_awaited: bool,
}

/// What the waiters learn when a load ends.
pub(crate) enum Outcome<V> {
    Value(Arc<V>),
    /// For those that share failures of this type. The others start again.
    Failure(Arc<dyn Any + Send + Sync>),
    /// They start again, and one of them loads.
    Abandoned,
}

impl<V> Clone for Outcome<V> {
    fn clone(&self) -> Self {
        match self {
            Self::Value(value) => Self::Value(Arc::clone(value)),
            Self::Failure(failure) => Self::Failure(Arc::clone(failure)),
            Self::Abandoned => Self::Abandoned,
        }
    }
}

/// The atomics only decide who loads, and guard no other memory.
pub(crate) struct Flight<V> {
    outcome: Watch<Option<Outcome<V>>>,
    /// The identity of a load that began [solo](super::solo). Others go by their address.
    solo_id: Option<usize>,
    /// The thread that last ran the loader.
    thread: AtomicUsize,
    /// The waiters that have run out of patience.
    stand_ins: AtomicU32,
    /// Counts the beginnings and ends of the loader's polls, so it is odd during one.
    pub(crate) polls: AtomicU32,
}

impl<V> Flight<V> {
    pub(crate) fn new() -> Self {
        Self {
            outcome: Watch::new(None),
            solo_id: None,
            thread: this_thread().into(),
            stand_ins: 0.into(),
            polls: 0.into(),
        }
    }

    pub(super) fn of_solo_load(id: usize, thread: usize) -> Self {
        Self { solo_id: Some(id), thread: thread.into(), ..Self::new() }
    }

    /// Wakes the waiters, unless it has ended already.
    pub(crate) fn end(&self, outcome: Outcome<V>) {
        self.outcome.set_if(Some(outcome), Option::is_none);
    }

    pub(crate) fn id(&self) -> usize {
        self.solo_id.unwrap_or(std::ptr::from_ref(self).addr())
    }

    /// Notes that a loader is about to run on this thread.
    pub(crate) fn enter(&self, is_stand_in: bool) -> Frame {
        if !is_stand_in {
            self.thread.store(this_thread(), Relaxed);
        }
        Frame { load: self.id(), is_stand_in }
    }

    /// How the load ended, or `None` if this caller should load for itself.
    ///
    /// # Panics
    /// If that would be recursion.
    pub(crate) async fn wait(&self, caller: Caller) -> Option<Outcome<V>> {
        let target = Target { load: self.id(), thread: self.thread.load(Relaxed) };
        let Some(_waiting) = Waiting::begin(target, caller) else {
            let outcome = self.outcome.read(Option::clone);
            if outcome.is_none() {
                self.refuse_recursion();
            }
            return outcome;
        };
        let ended = || self.outcome.until(Option::clone);
        if caller == Caller::Task {
            return Some(ended().await);
        }
        let patience = match caller {
            Caller::IndependentTask => PATIENCE_OF_TASKS,
            _ if is_rayon_worker() => PATIENCE_OF_RAYON,
            _ => PATIENCE,
        };
        loop {
            let earlier = self.stand_ins.load(Relaxed);
            let (patience, polls) = (patience * (1 << earlier.min(16)), self.polls.load(Relaxed));
            let outcome = match caller {
                Caller::Thread => block_on_for(ended(), Some(patience)),
                _ => timeout(patience, ended()).await,
            };
            let is_polled = polls % 2 == 1 || polls != self.polls.load(Relaxed);
            if outcome.is_none() && caller == Caller::IndependentTask && is_polled {
                continue;
            }
            if outcome.is_some()
                || self.stand_ins.compare_exchange(earlier, earlier + 1, Relaxed, Relaxed).is_ok()
            {
                return outcome;
            }
        }
    }

    fn refuse_recursion(&self) {
        let running = waits::running();
        let stand_ins = running.iter().filter(|frame| frame.is_stand_in).count();
        // Within a loader, a rayon worker runs other jobs, which may well want the same key.
        let is_own = stand_ins == 0
            && !is_rayon_worker()
            && running.iter().any(|frame| frame.load == self.id());
        assert!(
            !is_own && stand_ins < MOST_NESTED_STAND_INS,
            "a loader asked the cache for the key that it is loading, and would wait for itself"
        );
    }
}

fn is_rayon_worker() -> bool {
    rayon_core::current_thread_index().is_some()
}
