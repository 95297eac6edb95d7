//! Deadlines as walks, readers and updates see them.

use std::sync::Arc;
use std::time::Duration;

use bellows_cache::{Cache, InsertOptions, ManualClock, Update};

use crate::common::POLICIES;

const SECOND: Duration = Duration::from_secs(1);

#[test]
fn a_slow_walk_yields_every_entry_that_stays_in_use() {
    let clock = ManualClock::new();
    let cache = Cache::<u64, u64>::builder().clock(clock.clone()).time_to_idle(2 * SECOND);
    let cache = cache.max_entries(1000).build().unwrap();
    (0..100).for_each(|key| _ = cache.insert(key, key));
    let use_all = |_: &_| {
        clock.advance(SECOND);
        assert!((0..100).all(|key| cache.get(&key).is_some()));
    };
    assert_eq!(cache.iter().inspect(use_all).count(), 100);
}

#[test]
fn reads_alone_reclaim_what_has_expired() {
    for (policy, key) in POLICIES.into_iter().flat_map(|policy| [(policy, 1000), (policy, 1001)]) {
        let (clock, value) = (ManualClock::new(), Arc::new(()));
        let cache = Cache::builder().clock(clock.clone()).max_entries(1 << 20).policy(policy);
        let cache = cache.unweighed().build().unwrap();
        (0..1000).for_each(|key| _ = cache.insert_with_ttl(key, value.clone(), SECOND));
        cache.insert(1000, Arc::new(()));
        clock.advance(SECOND);
        (0..1000).for_each(|_| _ = cache.get(&key));
        assert_eq!((Arc::strong_count(&value), cache.len()), (1, 1), "{policy:?} {key}");
    }
}

#[test]
fn an_update_can_keep_its_deadline() {
    let clock = ManualClock::new();
    let cache = Cache::<u8, u8>::builder().clock(clock.clone()).max_entries(9).build().unwrap();
    cache.insert_with_ttl(1, 0, 60 * SECOND);
    clock.advance(20 * SECOND);
    assert_eq!(cache.compute(1, |_| Update::PutKeepingDeadline(1)), Some(1));
    cache.insert_with(1, 2, InsertOptions::new().keep_deadline());
    cache.insert_with(2, 2, InsertOptions::new().keep_deadline());
    let left = [1, 2, 3].map(|key| cache.remaining_lifetime(&key));
    assert_eq!(left, [Some(40 * SECOND), Some(Duration::MAX), None]);
    clock.advance(40 * SECOND);
    assert_eq!((cache.get(&1), cache.remaining_lifetime(&1)), (None, None));
}

#[test]
fn a_lifetime_alone_bounds_a_cache_of_any_type() {
    struct Opaque;
    let clock = ManualClock::new();
    let cache = Cache::builder().clock(clock.clone()).time_to_live(100 * SECOND).unweighed();
    let cache = cache.build().unwrap();
    for key in 0..100_000 {
        cache.insert(key, Opaque);
        clock.advance(SECOND);
    }
    assert!((99..400).contains(&cache.len()), "{}", cache.len());
    assert!(Cache::<u8, Opaque>::builder().max_size(1000).unweighed().build().is_err());
    let refusal = cache.set_max_size(1000).unwrap_err().to_string();
    assert!(refusal.contains("max_size") && refusal.contains("does not weigh"), "{refusal}");
    assert_eq!(cache.max_size(), u64::MAX);
}

/// On the real clock, whose coarse form says that the deadline is far off when the update begins.
#[test]
fn an_update_keeps_a_deadline_that_passes_while_it_decides() {
    let (cache, lifetime) = (Cache::new(9), SECOND.mul_f64(1.2));
    cache.insert_with_ttl(1, 1, lifetime);
    cache.compute(1, |old| {
        std::thread::sleep(lifetime);
        old.map_or(Update::Keep, |old| Update::PutKeepingDeadline(old + 1))
    });
    assert_eq!(cache.get(&1), None);
}
