//! A load in progress, and the callers that wait for it.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crate::sync::{Watch, per_thread};

per_thread! {
    static THREAD: u8 = 0;
}

fn this_thread() -> usize {
    THREAD.with(|marker| std::ptr::from_ref(marker).addr())
}

/// A shard's record of a load. Whoever takes it out of the shard must end the flight.
pub(super) struct Load<K, V> {
    /// Shared with the loader's ticket, which takes it back to store it.
    pub(super) key: Arc<K>,
    pub(super) flight: Arc<Flight<V>>,
}

pub(crate) struct Flight<V> {
    /// `None` until it ends, then the value if there is one for the waiters.
    outcome: Watch<Option<Option<Arc<V>>>>,
    /// The thread that is inside the loader right now, or zero. Relaxed: a thread only ever
    /// compares it with its own mark.
    running_on: AtomicUsize,
}

impl<V> Flight<V> {
    pub(super) fn new() -> Self {
        Self { outcome: Watch::new(None), running_on: AtomicUsize::new(0) }
    }

    /// Wakes the waiters. With no value they start again, and one of them loads.
    pub(super) fn end(&self, value: Option<Arc<V>>) {
        self.outcome.set_if(Some(value), Option::is_none);
    }

    /// Runs `loader`, noting the thread for as long as each poll lasts.
    pub(super) async fn run<F: Future>(&self, loader: F) -> F::Output {
        let mut loader = std::pin::pin!(loader);
        let poll = |context: &mut std::task::Context<'_>| {
            self.running_on.store(this_thread(), Relaxed);
            let poll = loader.as_mut().poll(context);
            self.running_on.store(0, Relaxed);
            poll
        };
        std::future::poll_fn(poll).await
    }

    /// The loaded value, or `None` if the load failed, was cancelled or was overtaken by a write.
    pub(crate) async fn wait(&self) -> Option<Arc<V>> {
        assert!(
            self.running_on.load(Relaxed) != this_thread(),
            "a loader asked the cache for the key that it is loading, and would wait for itself"
        );
        self.outcome.until(Option::clone).await
    }
}
