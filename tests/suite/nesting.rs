//! Caches that are used from their own listeners, destructors and closures, or from each other's.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Barrier, OnceLock, mpsc};
use std::thread;
use std::time::Duration;

use bellows_cache::block::{BlockCache, BlockKey, BlockKind, FileId, ReadOptions};
use bellows_cache::{Cache, ManualClock, Pinned, Policy, RemovalCause, Update, WeakCache};

use crate::common::{MIB, POLICIES};

const MINUTE: Duration = Duration::from_secs(60);

/// Recursion over the entries would overflow this stack many times.
fn on_a_small_stack(test: impl FnOnce() + Send + 'static) {
    thread::Builder::new().stack_size(512 << 10).spawn(test).unwrap().join().unwrap();
}

#[test]
fn a_listener_may_use_the_cache_for_each_of_100_000_expiries() {
    type Reaction = fn(&Cache<u64, u64>, u64);
    let reactions: [(Reaction, usize); 3] = [
        (|cache, key| _ = cache.invalidate(&(key + 1)), 0),
        (|cache, key| _ = cache.remove(&(key + 1)), 0),
        (|cache, key| _ = cache.insert(key, 1), 100_000),
    ];
    for (react, left) in reactions {
        on_a_small_stack(move || {
            let (clock, heard) = (ManualClock::new(), Arc::new(AtomicU64::new(0)));
            let this = Arc::new(OnceLock::<WeakCache<u64, u64>>::new());
            let (weak, count) = (this.clone(), heard.clone());
            let cache = Cache::builder().clock(clock.clone()).time_to_live(MINUTE);
            let cache = cache.eviction_listener(move |&key, _, _| {
                count.fetch_add(1, Relaxed);
                weak.get().and_then(WeakCache::upgrade).inspect(|cache| react(cache, key));
            });
            let cache = cache.build().unwrap();
            this.set(cache.downgrade()).unwrap();
            (0..100_000).for_each(|key| _ = cache.insert(key, 0));
            clock.advance(MINUTE);
            cache.remove_expired();
            assert_eq!((heard.load(Relaxed), cache.len()), (100_000, left));
        });
    }
}

#[test]
fn a_chain_of_values_that_pin_each_other_is_evicted() {
    struct Link(#[expect(dead_code, reason = "it is only held")] Option<Pinned<u64, Link>>);
    on_a_small_stack(|| {
        let cache = Cache::builder().max_size(1024 * MIB).weigher(|_, _| 0).build().unwrap();
        for key in 1..=200_000u64 {
            cache.insert(key, Link(cache.get_pinned(&(key - 1))));
        }
        assert_eq!(cache.len(), 200_000);
        cache.set_max_size(0).unwrap();
        assert_eq!((cache.len(), cache.usage()), (0, 0));
    });
}

fn pair(policy: Policy) -> [Cache<u64, u64>; 2] {
    [(); 2].map(|()| {
        let cache = Cache::builder().max_entries(10).policy(policy).build().unwrap();
        cache.insert(1, 1);
        cache
    })
}

#[test]
fn reads_inside_reads_finish_beside_writers() {
    for policy in POLICIES {
        let [a, b] = &pair(policy);
        thread::scope(|scope| {
            for (outer, inner) in [(a, b), (b, a), (a, a)] {
                scope.spawn(move || {
                    for _ in 0..20_000 {
                        assert_eq!(outer.read(&1, |key| inner.get(key)), Some(Some(1)));
                    }
                });
                scope.spawn(move || (0..20_000).for_each(|_| _ = outer.insert(1, 1)));
            }
        });
    }
}

#[test]
fn a_circle_of_writes_panics_with_a_message() {
    let ([a, b], both_inside) = (&pair(Policy::Adaptive), &Barrier::new(2));
    let outcomes = thread::scope(|scope| {
        let write_within = |(outer, inner): (&Cache<u64, u64>, &Cache<u64, u64>)| {
            outer.compute(1, |_| {
                both_inside.wait();
                inner.insert(1, 2);
                Update::Keep
            })
        };
        [(a, b), (b, a)].map(|two| scope.spawn(move || write_within(two))).map(|t| t.join())
    });
    let panics = Vec::from_iter(outcomes.into_iter().filter_map(Result::err));
    assert_eq!(panics.len(), 1);
    assert!(panics[0].downcast_ref::<&str>().unwrap().contains("would deadlock"));
    assert!(a.insert(3, 3).is_admitted() && b.insert(3, 3).is_admitted());
}

#[test]
fn a_slow_reader_in_the_donor_does_not_stop_another_shard() {
    let cache = &Cache::<u64, u64>::builder().max_entries(100).shard_bits(1).build().unwrap();
    (0..100).for_each(|key| _ = cache.insert(key, key));
    // A walk goes shard by shard.
    let keys = Vec::from_iter(cache.iter().map(|(key, _)| key));
    let (first_shard, second_shard) = (&keys[..10], keys[99]);
    keys[1..30].iter().for_each(|key| _ = cache.invalidate(key));
    cache.set_max_entries(cache.len());
    cache.get(&second_shard);
    let ((entered, has_entered), (finish, finished)) = (mpsc::channel(), mpsc::channel::<()>());
    thread::scope(|scope| {
        scope.spawn(move || cache.read(&second_shard, |_| (entered.send(()), finished.recv())));
        has_entered.recv().unwrap();
        assert!(first_shard.iter().all(|&key| cache.insert(key, 0).is_admitted()));
        drop(finish);
    });
}

#[test]
fn an_insert_that_needs_the_room_of_a_nested_reader_is_no_deadlock() {
    let cache = &Cache::<u64, u64>::builder().max_entries(1).shard_bits(1).build().unwrap();
    cache.insert(0, 0);
    // Some of these keys are in the other shard, whose only donor is the one being read.
    for key in 1..8 {
        let present = cache.iter().next().unwrap().0;
        let outcome = thread::scope(|scope| {
            let read_beside_an_insert = |_: &u64| {
                let insert = scope.spawn(move || cache.insert(key, key));
                (0..2000).for_each(|_| (cache.get(&key), thread::yield_now()).1);
                insert
            };
            cache.read(&present, read_beside_an_insert).unwrap().join().unwrap()
        });
        assert_eq!((cache.len(), cache.contains_key(&key)), (1, outcome.is_admitted()));
    }
}

#[test]
fn a_pin_that_is_dropped_inside_a_closure_gives_its_room_back() {
    let cache = Cache::<u64, Vec<u8>>::builder().max_size(MIB).shard_bits(0).build().unwrap();
    cache.insert(0, Vec::new());
    type Pin = Pinned<u64, Vec<u8>>;
    let closures: [&dyn Fn(Pin); 3] = [
        &|pin| _ = cache.read(&0, |_| drop(pin)),
        &|pin| _ = cache.compute(0, |_| (drop(pin), Update::Keep).1),
        &|pin| _ = cache.remove_if(&0, |_| (drop(pin), false).1),
    ];
    for (drop_inside, is_removed) in closures.into_iter().flat_map(|f| [(f, false), (f, true)]) {
        let pin = cache.insert_pinned(1, vec![0; 100_000]).unwrap();
        assert!(!is_removed || cache.invalidate(&1));
        drop_inside(pin);
        assert_eq!((cache.pinned_usage(), cache.usage() < 100_000), (0, is_removed));
    }
}

#[test]
fn a_listener_that_panics_in_remove_leaks_nothing() {
    let cache = Cache::builder().max_entries(10).unweighed();
    let listener = |_: &u64, _: &Arc<()>, cause| assert_ne!(cause, RemovalCause::Removed);
    let (cache, value) = (cache.eviction_listener(listener).build().unwrap(), Arc::new(()));
    let removals: [&dyn Fn(); 3] =
        [&|| _ = cache.remove(&1), &|| _ = cache.remove_if(&1, |_| true), &|| {
            _ = cache.invalidate(&1)
        }];
    for remove in removals {
        cache.insert(1, value.clone());
        assert!(catch_unwind(AssertUnwindSafe(remove)).is_err());
        assert_eq!((Arc::strong_count(&value), cache.len()), (1, 0));
    }
}

#[test]
fn a_load_inside_a_read_of_the_same_cache_panics_and_does_not_abort() {
    fn assert_refused(load: impl FnOnce()) {
        let panic = catch_unwind(AssertUnwindSafe(load)).unwrap_err();
        assert!(panic.downcast_ref::<&str>().unwrap().contains("under a shard's lock"));
    }
    let cache = Cache::new(10);
    cache.insert(1, 1);
    assert_refused(|| _ = cache.read(&1, |_| cache.get_or_insert_with(2, || 2)));
    assert_eq!(cache.get_or_insert_with(2, || 3), 3);

    let blocks = BlockCache::builder().build().unwrap();
    let key = |offset| BlockKey::new(FileId::new(0, 1), offset);
    let load = |offset| {
        let bytes = || Ok::<_, ()>(vec![1]);
        blocks.get_or_load(key(offset), BlockKind::Data, ReadOptions::new(), bytes).unwrap()
    };
    load(1);
    assert_refused(|| _ = blocks.primary().unwrap().read(&key(1), |_| load(2)));
    assert!(load(2).is_cached());
}
