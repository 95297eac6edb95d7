//! A cache that is dropped while the governor is resizing it.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::{builder, model, spawn};
use crate::{Governor, ManualClock, MemorySource, Reading};

/// A limit that the model can lower.
struct Limit(AtomicU64);

impl MemorySource for Limit {
    fn read(&self) -> Reading {
        Reading::new(self.0.load(Relaxed), 0)
    }
}

#[test]
fn its_values_are_gone_when_its_last_handle_is() {
    /// Lets loom switch threads just before a value is released.
    struct Slow(#[expect(dead_code, reason = "held for its count")] Arc<()>);
    impl Drop for Slow {
        fn drop(&mut self) {
            loom::thread::yield_now();
        }
    }

    model(|| {
        let limit = Arc::new(Limit(100_000.into()));
        let governor = Governor::builder().clock(ManualClock::new()).memory_source(limit.clone());
        let governor = governor.manual().unwrap();
        let cache = builder::<Slow>(0).governor(&governor).weigher(|_, _| 100).build().unwrap();
        let token = Arc::new(());
        cache.insert(1, Slow(Arc::clone(&token)));
        limit.0.store(1, Relaxed);

        let tick = spawn(&governor, |governor| governor.step());
        drop(cache);
        assert_eq!(Arc::strong_count(&token), 1);
        assert_eq!(tick.join().unwrap().panics, 0);
        assert!(governor.step().caches.is_empty());
    });
}
