//! The bound on the earliest deadline.

use std::time::Duration;

use super::{builder, key_in, model, spawn};
use crate::ManualClock;

#[test]
fn a_deadline_that_is_set_during_a_search_is_found_by_the_next() {
    model(|| {
        let clock = ManualClock::new();
        let cache = builder::<u64>(1).max_entries(2).clock(clock.clone()).build().unwrap();
        let [brief, lasting, new] = [(0, 0), (1, 0), (1, 1)].map(|(at, n)| key_in(&cache, at, n));
        cache.insert(lasting, 0);
        let second = Duration::from_secs(1);
        let inserter = spawn(&cache, move |cache| cache.insert_with_ttl(brief, 0, second));
        cache.remove_expired();
        inserter.join().unwrap();
        clock.advance(second);
        cache.insert(new, 0);
        assert!(cache.contains_key(&lasting), "a live entry went before an expired one");
        assert_eq!(cache.stats().evictions.capacity, 0, "the deadline was not seen");
        cache.check_invariants();
    });
}

#[test]
fn a_deadline_that_an_overwrite_brings_forward_during_a_search_is_found_by_the_next() {
    model(|| {
        let (clock, second) = (ManualClock::new(), Duration::from_secs(1));
        let cache = builder::<u64>(0).max_entries(2).clock(clock.clone()).build().unwrap();
        cache.insert_with_ttl(7, 0, 9 * second);
        let inserter = spawn(&cache, move |cache| cache.insert_with_ttl(7, 1, second));
        assert_eq!(cache.remove_expired(), 0);
        inserter.join().unwrap();
        clock.advance(second);
        assert_eq!(cache.remove_expired(), 1);
        cache.check_invariants();
    });
}

#[test]
fn an_entry_that_is_overwritten_during_a_search_still_counts_as_expired() {
    model(|| {
        let (clock, second) = (ManualClock::new(), Duration::from_secs(1));
        let cache = builder::<u64>(0).max_entries(2).clock(clock.clone()).build().unwrap();
        cache.insert_with_ttl(7, 0, second);
        clock.advance(second);
        let inserter = spawn(&cache, move |cache| cache.insert_with_ttl(7, 1, second));
        cache.remove_expired();
        inserter.join().unwrap();
        assert_eq!((cache.stats().evictions.expired, cache.get(&7)), (1, Some(1)));
        cache.check_invariants();
    });
}
