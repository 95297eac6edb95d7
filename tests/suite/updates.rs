//! Atomic updates and bulk operations, under contention.

use std::collections::HashSet;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bellows_cache::{Cache, Update};

#[test]
fn no_update_is_lost_and_one_thread_wins_each_key() {
    let cache = Cache::<u64, u64>::builder().max_entries(100_000).build().unwrap();
    let wins = AtomicU64::new(0);
    let work = || {
        for n in 0..5000 {
            cache.compute(n % 5, |count| Update::Put(count.unwrap_or(&0) + 1));
            wins.fetch_add(cache.insert_if_absent(n + 5, n).is_admitted().into(), Relaxed);
        }
    };
    std::thread::scope(|scope| (0..4).for_each(|_| _ = scope.spawn(work)));
    assert_eq!(cache.get_many(&[0, 4, 9999]), [Some(4000), Some(4000), None]);
    assert_eq!(wins.into_inner(), 5000);
    assert_eq!(cache.compute(0, |_| Update::Keep), Some(4000));
}

#[test]
fn iteration_sees_each_lasting_entry_once_while_the_tables_grow_and_shrink() {
    let cache = Cache::<u64, u64>::builder().max_entries(1 << 20).shard_bits(1).build().unwrap();
    (0..2000).for_each(|key| _ = cache.insert(key, key));
    let (mut seen, mut lasting) = (HashSet::new(), 0);
    for (key, value) in &cache {
        assert!(key == value && seen.insert(key));
        lasting += u64::from(key < 2000);
        match lasting % 400 {
            100 if key < 2000 => (10_000..30_000).for_each(|key| _ = cache.insert(key, key)),
            300 if key < 2000 => cache.retain(|key, _| *key < 2000),
            _ => {}
        }
    }
    assert_eq!((lasting, cache.stats().hits), (2000, 0));
}
