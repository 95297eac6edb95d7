//! The running governor and the allocator's gate, each case in a process of its own.

use std::hint::black_box;
use std::time::Duration;

use crate::common::{MIB, assert_limit_held, eventually, fill, in_child};
use bellows_cache::{Cache, Error, Governor, GovernorBuilder, Pressure};

const LIMIT: u64 = 256 * MIB;
const BURST: usize = 150 << 20;

/// With polling all but off, only the gate can save the process.
fn gated(builder: GovernorBuilder) -> (Governor, Cache<u64, Vec<u8>>) {
    let governor = builder.limit(LIMIT).tick(Duration::from_secs(3600)).start().unwrap();
    let cache = Cache::builder().governor(&governor).build().unwrap();
    fill(&cache, || vec![1; 64 << 10]);
    assert!(cache.usage() > LIMIT / 10 * 7 && governor.snapshot().missing.is_empty());
    (governor, cache)
}

fn holds(burst: impl FnOnce(&Cache<u64, Vec<u8>>)) {
    in_child(|| {
        let (governor, cache) = gated(Governor::builder());
        burst(&cache);
        assert_limit_held(LIMIT);
        eventually("a snapshot shows the cut", || governor.snapshot().budget < LIMIT / 2);
    });
}

#[test]
fn alloc_is_gated() {
    holds(|_| drop(black_box(vec![1u8; BURST])));
}

#[test]
fn alloc_zeroed_is_gated() {
    holds(|_| black_box(vec![0u8; BURST]).fill(black_box(1)));
}

#[test]
fn realloc_is_gated_before_it_copies() {
    holds(|_| {
        let mut buffer = vec![1u8; BURST / 2 - (10 << 20)];
        let _blocks_growth_in_place = black_box(vec![1u8; 9 << 20]);
        buffer.resize(BURST - (20 << 20), 2);
        assert_eq!((buffer[0], buffer[BURST / 4], buffer[BURST / 2]), (1, 1, 2));
    });
}

#[test]
fn small_allocations_on_many_threads_are_gated() {
    holds(|_| {
        let take = || (0..BURST / 8 / 1024).map(|_| vec![1u8; 1000]).collect::<Vec<_>>();
        let threads: Vec<_> = (0..8).map(|_| std::thread::spawn(take)).collect();
        black_box(threads.into_iter().map(|thread| thread.join().unwrap()).collect::<Vec<_>>());
    });
}

#[test]
fn clones_made_under_a_lock_are_paid_for_afterwards() {
    holds(|cache| {
        let clone = || {
            loop {
                cache.insert(0, Vec::new());
                if let Some(made) = cache.read(&0, |_| vec![1u8; 1 << 20]) {
                    return made;
                }
            }
        };
        black_box((0..BURST >> 20).map(|_| clone()).collect::<Vec<_>>());
    });
}

#[test]
fn with_no_wait_allowed_a_burst_outruns_a_slow_cache() {
    struct Slow(#[expect(dead_code, reason = "held for its memory")] Vec<u8>);
    impl Drop for Slow {
        fn drop(&mut self) {
            std::thread::sleep(Duration::from_millis(100));
        }
    }
    in_child(|| {
        let governor = Governor::builder().limit(LIMIT).max_wait(Duration::ZERO).start().unwrap();
        let cache = Cache::builder().governor(&governor).weigher(|_: &u64, _| MIB).build().unwrap();
        (0..190).for_each(|key| _ = cache.insert(key, Slow(vec![1; 1 << 20])));
        let _burst = black_box(vec![1u8; BURST]);
        assert!(crate::common::kernel::peak_rss() > LIMIT);
        std::mem::forget(cache);
    });
}

#[test]
fn nobody_waits_once_the_caches_have_nothing_left() {
    in_child(|| {
        let governor = Governor::builder().limit(LIMIT).start().unwrap();
        let cache = Cache::builder().governor(&governor).min_size(8 * MIB).build().unwrap();
        fill(&cache, || vec![1u8; 64 << 10]);
        let _over_the_limit = black_box(vec![1u8; 300 << 20]);
        eventually("critical", || governor.pressure() == Pressure::Critical);
        let waits_after_a_tick = || {
            let ticks = governor.snapshot().ticks;
            eventually("two ticks", || governor.snapshot().ticks > ticks + 1);
            governor.snapshot().gate_waits
        };
        let waits = waits_after_a_tick();
        let _more = black_box((0..200).map(|_| vec![1u8; 1 << 20]).collect::<Vec<_>>());
        assert_eq!((waits_after_a_tick(), cache.capacity()), (waits, 8 * MIB));
    });
}

#[test]
fn the_tick_sets_how_often_a_calm_governor_reads() {
    in_child(|| {
        let slow = Governor::builder().tick(Duration::from_secs(3600)).start().unwrap();
        let clock = bellows_cache::ManualClock::new();
        std::thread::sleep(Duration::from_millis(300));
        assert!(slow.snapshot().ticks <= 3);
        drop(slow);
        let fast = Governor::builder().limit(LIMIT).clock(clock).tick(Duration::from_millis(1));
        let fast = fast.start().unwrap();
        eventually("many ticks", || fast.snapshot().ticks > 20);
    });
}

#[test]
fn a_process_has_one_running_governor_which_stops_with_its_last_user() {
    let threads = || std::fs::read_dir("/proc/self/task").unwrap().count();
    in_child(|| {
        let alone = threads();
        let _fixed = Cache::<u64, u64>::builder().max_entries(9).build().unwrap();
        assert_eq!(threads(), alone);

        let governor = Governor::builder().limit(LIMIT).start().unwrap();
        let cache = Cache::<u64, u64>::builder().governor(&governor).build().unwrap();
        drop(governor);
        assert!(matches!(Governor::builder().start(), Err(Error::GovernorRunning)));
        assert_eq!(Governor::global().unwrap().snapshot().memory.limit, LIMIT);
        drop(cache);
        eventually("the threads end", || threads() == alone);

        assert_ne!(Governor::global().unwrap().snapshot().memory.limit, LIMIT);
        assert!(matches!(Governor::builder().start(), Err(Error::GovernorRunning)));
    });
}
