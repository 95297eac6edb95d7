//! Loading once, from threads and from two executors.

use std::panic::catch_unwind;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::task::{Context, Waker};
use std::thread::scope;

use bellows_cache::Cache;

use crate::common::eventually;

fn cache() -> Cache<u64, u64> {
    Cache::builder().max_entries(100).build().unwrap()
}

#[test]
fn sixty_four_callers_of_every_kind_cause_one_load() {
    let (cache, loads) = (cache(), Arc::new(AtomicU64::new(0)));
    let load = {
        let (cache, loads) = (cache.clone(), Arc::clone(&loads));
        move || {
            eventually("all have missed", || cache.stats().misses == 64);
            loads.fetch_add(1, Relaxed) + 40
        }
    };
    let tokio = tokio::runtime::Builder::new_multi_thread().worker_threads(2).build().unwrap();
    scope(|scope| {
        let blocking = |_| scope.spawn(|| cache.get_or_insert_with(1, &load));
        let mut threads: Vec<_> = (0..22).map(blocking).collect();
        eventually("a thread is loading", || cache.stats().misses == 22);
        let future = || cache.get_or_insert_async(1, async { load() });
        threads.extend((0..21).map(|_| scope.spawn(move || futures_executor::block_on(future()))));
        let task = |(cache, load): (Cache<u64, u64>, _)| {
            let load = async { tokio::task::spawn_blocking(load).await.unwrap() };
            tokio.spawn(async move { cache.get_or_insert_async(1, load).await })
        };
        let tasks: Vec<_> =
            std::iter::repeat_n((cache.clone(), load.clone()), 21).map(task).collect();
        assert!(tasks.into_iter().all(|task| tokio.block_on(task).unwrap() == 40));
        assert!(threads.into_iter().all(|thread| thread.join().unwrap() == 40));
    });
    assert_eq!((loads.load(Relaxed), cache.stats().inserts), (1, 1));
}

/// Starts a load that never ends by itself.
fn stalled(cache: &Cache<u64, u64>) -> std::pin::Pin<Box<impl Future<Output = u64>>> {
    let mut load = Box::pin(cache.get_or_insert_async(1, std::future::pending()));
    assert!(load.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending());
    load
}

#[test]
fn a_waiter_takes_over_when_the_loader_fails_or_panics() {
    for panics in [false, true] {
        let cache = cache();
        scope(|scope| {
            let mut waiter = None;
            let first = std::panic::AssertUnwindSafe(|| {
                cache.try_get_or_insert_with(1, || {
                    waiter = Some(scope.spawn(|| cache.get_or_insert_with(1, || 2)));
                    eventually("it has missed", || cache.stats().misses == 2);
                    if panics { std::panic::resume_unwind(Box::new(())) } else { Err("down") }
                })
            });
            assert_eq!(catch_unwind(first).ok(), (!panics).then_some(Err("down")));
            assert_eq!(waiter.unwrap().join().unwrap(), 2);
        });
        assert_eq!(cache.get(&1), Some(2));
    }
}

#[test]
fn a_waiting_task_takes_over_when_the_loader_is_cancelled() {
    let tokio = tokio::runtime::Builder::new_current_thread().build().unwrap();
    let cache = cache();
    tokio.block_on(async {
        let (first, second) = (stalled(&cache), cache.clone());
        let waiter = tokio::spawn(async move { second.get_or_insert_async(1, async { 2 }).await });
        tokio::task::yield_now().await;
        assert!(!waiter.is_finished() && cache.stats().misses == 2);
        drop(first);
        assert_eq!(waiter.await.unwrap(), 2);
    });
}

#[test]
fn a_write_releases_the_waiters_of_a_stalled_load() {
    let cache = cache();
    let _load = stalled(&cache);
    scope(|scope| {
        let waiter = scope.spawn(|| cache.get_or_insert_with(1, || unreachable!()));
        eventually("it has missed", || cache.stats().misses == 2);
        cache.insert(1, 5);
        assert_eq!(waiter.join().unwrap(), 5);
    });
}

#[test]
fn a_value_that_cannot_be_admitted_reaches_its_caller_and_the_waiters() {
    let cache = Cache::<u64, u64>::builder().max_entries(0).build().unwrap();
    let mut waiter = Box::pin(cache.get_or_insert_async(1, async { unreachable!() }));
    let loaded = cache.get_or_insert_with(1, || {
        let join = || waiter.as_mut().poll(&mut Context::from_waker(Waker::noop()));
        assert!(scope(|scope| scope.spawn(join).join().unwrap()).is_pending());
        7
    });
    assert_eq!((loaded, futures_executor::block_on(waiter), cache.len()), (7, 7, 0));
}

#[test]
fn a_loader_may_load_other_keys_but_not_its_own() {
    fn fibonacci(cache: &Cache<u64, u64>, n: u64) -> u64 {
        cache.get_or_insert_with(n, || {
            if n < 2 { n } else { fibonacci(cache, n - 1) + fibonacci(cache, n - 2) }
        })
    }
    let cache = cache();
    assert_eq!(fibonacci(&cache, 50), 12_586_269_025);
    let panic =
        catch_unwind(|| cache.get_or_insert_with(99, || cache.get_or_insert_with(99, || 1)));
    assert!(
        panic.unwrap_err().downcast_ref::<&str>().unwrap().contains("the key that it is loading")
    );
    assert_eq!(cache.get_or_insert_with(99, || 3), 3);
}

#[test]
fn an_entry_can_be_taken_into_catch_unwind() {
    let cache = cache();
    let (owned, borrowed) = (cache.entry(1), cache.entry_by_ref(&1));
    assert!(catch_unwind(|| format!("{owned:?}")).is_ok());
    assert!(catch_unwind(move || owned.or_insert_with(|| panic!("no value"))).is_err());
    assert_eq!(catch_unwind(move || borrowed.or_insert_with(|| 7).value).ok(), Some(7));
}
