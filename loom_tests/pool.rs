//! Caches that join and leave a pool while it is being divided.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::{model_with_preemptions, spawn};
use crate::{Elastic, ManualClock, Pool};

/// Always full.
#[derive(Default)]
struct Hungry(AtomicU64);

impl Elastic for Hungry {
    fn usage(&self) -> u64 {
        self.0.load(Relaxed)
    }

    fn resize(&self, capacity: u64) {
        self.0.store(capacity, Relaxed);
    }
}

#[test]
fn the_last_change_is_never_missed() {
    model_with_preemptions(2, || {
        let pool = Pool::builder().max_size(90).clock(ManualClock::new()).build().unwrap();
        let [staying, leaving, joining] = [(); 3].map(|()| Arc::new(Hungry::default()));
        let _staying = pool.register(staying.clone()).unwrap();
        let leaver = pool.register(leaving).unwrap();

        let newcomer = Arc::clone(&joining);
        let joiner = spawn(&pool, move |pool| pool.register(newcomer).unwrap());
        drop(leaver);
        let _joined = joiner.join().unwrap();
        assert!(staying.usage() + joining.usage() == 90 && joining.usage() >= 30);
    });
}
