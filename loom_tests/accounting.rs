//! The budget that the shards share.

use super::{Seeded, builder, key_in, model, spawn};
use crate::Cache;

/// Each value is its own weight.
fn two_shards_sharing_100_bytes() -> Cache<u64, u64, Seeded> {
    let cache = builder::<u64>(1).max_size(100).charge_metadata(false);
    cache.weigher(|_, bytes| *bytes).build().unwrap()
}

#[test]
fn two_shards_that_want_the_same_bytes_never_both_get_them() {
    model(|| {
        let cache = two_shards_sharing_100_bytes();
        let (left, right) = (key_in(&cache, 0, 0), key_in(&cache, 1, 0));
        cache.insert(key_in(&cache, 0, 1), 30);
        cache.insert(key_in(&cache, 1, 1), 30);
        let other = spawn(&cache, move |cache| cache.insert(left, 80));
        assert!(cache.insert(right, 90).is_admitted());
        assert!(cache.usage() <= 100);
        assert!(other.join().unwrap().is_admitted());
        assert_eq!(cache.len(), 1);
        cache.check_invariants();
    });
}

#[test]
fn two_values_that_grow_at_once_never_both_get_the_same_bytes() {
    model(|| {
        let cache = two_shards_sharing_100_bytes();
        let (left, right) = (key_in(&cache, 0, 0), key_in(&cache, 1, 0));
        cache.insert(left, 30);
        cache.insert(right, 30);
        let other = spawn(&cache, move |cache| cache.insert(left, 60));
        assert!(cache.insert(right, 60).is_admitted());
        assert!(other.join().unwrap().is_admitted());
        assert_eq!((cache.usage(), cache.len()), (60, 1));
        cache.check_invariants();
    });
}

#[test]
fn a_value_that_changes_its_size_does_not_slip_past_a_cut() {
    for bytes in [50, 90] {
        model(move || {
            let cache = builder::<u64>(0).max_size(100).charge_metadata(false);
            let cache = cache.weigher(|_, bytes| *bytes).build().unwrap();
            cache.insert(1, 60);
            let writer = spawn(&cache, move |cache| cache.insert(1, bytes));
            cache.set_max_size(40).unwrap();
            writer.join().unwrap();
            assert_eq!((cache.usage(), cache.len()), (0, 0));
            cache.check_invariants();
        });
    }
}

#[test]
fn an_insert_does_not_slip_past_a_cut_to_zero() {
    model(|| {
        let cache = builder::<u64>(1).max_size(10_000).build().unwrap();
        let inserter = spawn(&cache, |cache| cache.insert(1, 1));
        cache.set_max_size(0).unwrap();
        inserter.join().unwrap();
        assert_eq!((cache.usage(), cache.len()), (0, 0));
        cache.check_invariants();
    });
}

#[test]
fn two_new_entries_never_both_get_the_last_free_bytes() {
    model(|| {
        let cache = two_shards_sharing_100_bytes();
        let (left, right) = (key_in(&cache, 0, 0), key_in(&cache, 1, 0));
        cache.insert(key_in(&cache, 0, 1), 30);
        cache.insert(key_in(&cache, 1, 1), 30);
        let other = spawn(&cache, move |cache| cache.insert(left, 30));
        assert!(cache.insert(right, 30).is_admitted());
        assert!(other.join().unwrap().is_admitted());
        assert_eq!((cache.usage(), cache.len()), (90, 3));
        cache.check_invariants();
    });
}
