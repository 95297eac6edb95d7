//! Expiry, on a supplied clock and on the real one.

use std::time::{Duration, Instant};

use bellows_cache::{Admission, Cache, CacheBuilder, ManualClock};

use crate::common::POLICIES;
use crate::common::machine::Rig;

const SECOND: Duration = Duration::from_secs(1);

fn timed(builder: CacheBuilder<u64, u64>) -> (Cache<u64, u64>, ManualClock) {
    let clock = ManualClock::new();
    (builder.clock(clock.clone()).build().unwrap(), clock)
}

#[test]
fn use_extends_the_idle_time_but_not_the_time_to_live() {
    for policy in POLICIES {
        let builder = Cache::builder().max_entries(9).policy(policy);
        let (cache, clock) = timed(builder.time_to_idle(2 * SECOND).time_to_live(5 * SECOND));
        cache.insert(1, 1);
        cache.insert(2, 2);
        for second in 1..=5 {
            clock.advance(SECOND);
            assert_eq!(
                (cache.get(&1).is_some(), cache.peek(&2).is_some()),
                (second < 5, second < 2)
            );
        }
    }
}

#[test]
fn an_entry_has_its_own_lifetime_from_the_insert_or_from_its_value() {
    let builder = Cache::builder().max_entries(9).time_to_live(10 * SECOND);
    let (cache, clock) = timed(builder.lifetime(|_, &n| (n > 0).then(|| Duration::from_secs(n))));
    cache.insert(0, 0);
    cache.get_or_insert_with(1, || 3);
    cache.insert_with_ttl(2, 3, 20 * SECOND);
    cache.insert_with_ttl(3, 3, Duration::MAX);
    for (wait, alive) in [(2, 4), (1, 3), (7, 2), (10, 1), (u32::MAX, 1)] {
        clock.advance(wait * SECOND);
        assert_eq!(cache.iter().count(), alive);
    }
    clock.advance(Duration::MAX);
    assert_eq!(cache.get(&3), Some(3));
}

#[test]
fn a_lifetime_of_zero_stores_nothing_and_evicts_nothing() {
    let (cache, _) = timed(Cache::builder().max_entries(2));
    cache.insert(1, 1);
    cache.insert(2, 2);
    assert_eq!(cache.insert_with_ttl(3, 3, Duration::ZERO), Admission::Expired);
    assert_eq!(cache.insert_with_ttl(2, 3, Duration::ZERO), Admission::Expired);
    assert_eq!(cache.iter().collect::<Vec<_>>(), [(1, 1)]);
}

#[test]
fn expired_entries_go_first_from_whichever_shard() {
    let (cache, clock) = timed(Cache::builder().max_entries(1000).shard_bits(6));
    (0..990).for_each(|key| _ = cache.insert(key, key));
    (990..1000).for_each(|key| _ = cache.insert_with_ttl(key, key, SECOND));
    clock.advance(SECOND);
    (1000..1010).for_each(|key| _ = cache.insert(key, key));
    let left = cache.stats().evictions;
    assert_eq!((left.expired, left.capacity), (10, 0));
}

#[test]
fn a_governor_reclaims_with_no_traffic_and_a_fixed_cache_on_writes() {
    let rig = Rig::new();
    let (governed, clock) = timed(Cache::builder().governor(&rig.governor).time_to_live(SECOND));
    (0..10_000).for_each(|key| _ = governed.insert(key, key));
    clock.advance(SECOND);
    rig.tick();
    assert_eq!((governed.len(), governed.usage()), (0, 0));

    let (fixed, clock) = timed(Cache::builder().max_entries(2000).time_to_live(SECOND));
    (0..1000).for_each(|key| _ = fixed.insert(key, key));
    clock.advance(SECOND);
    (0..250).for_each(|_| _ = fixed.insert(5000, 0));
    assert_eq!(fixed.len(), 1);
}

#[test]
fn a_cache_without_deadlines_pays_no_bytes_for_them() {
    let usage = |builder: CacheBuilder<u64, u64>| {
        let cache = builder.max_entries(1000).eviction_listener(|_, _, _| ()).build().unwrap();
        (0..1000).for_each(|key| _ = cache.get_or_insert_with(key, || key));
        cache.usage()
    };
    assert_eq!(usage(Cache::builder().time_to_live(Duration::MAX)), usage(Cache::builder()));
    assert!(usage(Cache::builder().time_to_live(3600 * SECOND)) > usage(Cache::builder()) + 8000);
}

/// The coarse clock lags by some milliseconds. No assertion depends on how fast this runs.
#[test]
fn on_the_real_clock_an_entry_lives_until_its_deadline_and_no_longer() {
    let (cache, milli) = (Cache::new(9), Duration::from_millis(1));
    for lifetime in [3, 7, 11, 23, 47, 1100].map(|millis| millis * milli) {
        let earliest = Instant::now() + lifetime;
        cache.insert_with_ttl(1, 1, lifetime);
        let latest = Instant::now() + lifetime;
        while let (asked, Some(_)) = (Instant::now(), cache.get(&1)) {
            assert!(asked < latest, "it was found {:?} after its deadline", asked - latest);
            if latest - asked > 50 * milli {
                std::thread::sleep(milli);
            }
        }
        assert!(Instant::now() >= earliest);
    }
    assert_eq!(cache.stats().evictions.expired, 6);
}

#[test]
fn on_the_real_clock_a_hit_renews_the_whole_idle_time() {
    let idle = 3600 * SECOND;
    let cache = Cache::<u64, u64>::builder().time_to_idle(idle).build().unwrap();
    cache.insert(1, 1);
    for _ in 0..1000 {
        let asked = Instant::now();
        assert_eq!(cache.get(&1), Some(1));
        let left = cache.remaining_lifetime(&1).unwrap();
        assert!(left <= idle && left + asked.elapsed() >= idle, "{left:?}");
    }
}

#[test]
fn on_the_real_clock_an_entry_expires_among_others_that_live_on() {
    let lifetime = Duration::from_millis(2);
    for lasting in [CacheBuilder::time_to_live, CacheBuilder::time_to_idle] {
        let cache = lasting(Cache::<u64, u64>::builder(), 3600 * SECOND);
        let cache = cache.shard_bits(0).build().unwrap();
        (0..1000).for_each(|key| _ = cache.insert(key, key));
        for key in 1000..1020 {
            cache.insert_with_ttl(key, key, lifetime);
            std::thread::sleep(lifetime);
            assert_eq!(cache.get(&key), None);
            assert!((0..1000).all(|key| cache.get(&key) == Some(key)));
        }
    }
}
