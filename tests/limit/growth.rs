//! Only growth waits at the gate, and many threads cannot cross the limit together.

use std::hint::black_box;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Barrier, Mutex, mpsc};
use std::thread;
use std::time::Duration;

use bellows_cache::{Cache, Elastic, Governor, GovernorBuilder};

use crate::common::{MIB, assert_limit_held, eventually, fill, in_child, in_child_with};

const LIMIT: u64 = 256 * MIB;
const MANY_ARENAS: &[(&str, &str)] = &[("_RJEM_MALLOC_CONF", "narenas:256")];

type Buffers = Cache<u64, Vec<u8>>;

fn full(builder: GovernorBuilder, value_size: usize) -> (Governor, &'static Buffers) {
    let governor = builder.start().unwrap();
    let cache = Box::leak(Box::new(Cache::builder().governor(&governor).build().unwrap()));
    fill(cache, || vec![1; value_size]);
    (governor, cache)
}

fn limited(limit: u64) -> GovernorBuilder {
    Governor::builder().limit(limit)
}

fn waits(governor: &Governor) -> u64 {
    let ticks = governor.snapshot().ticks;
    eventually("two ticks", || governor.snapshot().ticks > ticks + 1);
    governor.snapshot().gate_waits
}

/// Runs `work` on each of `count` threads, and then `check` while they idle with what they made.
fn with_idle_threads<T>(count: usize, work: impl Fn(usize) -> T + Sync, check: impl FnOnce()) {
    let (barrier, work) = (&Barrier::new(count + 1), &work);
    thread::scope(|scope| {
        for number in 0..count {
            scope.spawn(move || {
                barrier.wait();
                let _made = black_box(work(number));
                barrier.wait();
                barrier.wait();
            });
        }
        barrier.wait();
        barrier.wait();
        let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(check));
        barrier.wait();
        outcome.unwrap();
    });
}

fn never_waits(work: impl FnOnce()) {
    const LIMIT: u64 = 128 * MIB;
    in_child(|| {
        let (governor, cache) = full(limited(LIMIT), 1000);
        let before = waits(&governor);
        work();
        assert_eq!(waits(&governor), before);
        assert!(cache.usage() > LIMIT / 2, "{cache:?}");
        assert_limit_held(LIMIT);
    });
}

#[test]
fn buffers_that_are_filled_and_freed_never_wait() {
    let work = |_| (0..50_000).for_each(|_| drop(black_box(vec![1u8; 64 << 10])));
    never_waits(|| with_idle_threads(2, work, || ()));
}

#[test]
fn large_buffers_that_are_barely_written_never_wait() {
    let once = |_| black_box(Vec::with_capacity(1_000_000)).extend_from_slice(&[1u8; 2048]);
    never_waits(|| with_idle_threads(2, |_| (0..200_000).for_each(once), || ()));
}

#[test]
fn buffers_that_another_thread_frees_never_wait() {
    never_waits(|| {
        let (sender, receiver) = mpsc::sync_channel(8);
        let consumer = thread::spawn(move || receiver.into_iter().count());
        (0..50_000).for_each(|_| sender.send(vec![1u8; 64 << 10]).unwrap());
        drop(sender);
        assert_eq!(consumer.join().unwrap(), 50_000);
    });
}

#[test]
fn freeing_small_objects_does_not_pay_for_large_ones() {
    in_child(|| {
        let mut small = Vec::from_iter((0..400_000).map(|_| vec![1u8; 200]));
        let (_governor, _cache) = full(limited(LIMIT).tick(Duration::from_secs(3600)), 65536);
        // One in sixteen stays, and keeps nearly every page.
        small
            .iter_mut()
            .enumerate()
            .filter(|(n, _)| n % 16 > 0)
            .for_each(|(_, it)| *it = Vec::new());
        let _large = black_box(Vec::from_iter((0..75).map(|_| vec![1u8; 1 << 20])));
        assert_limit_held(LIMIT);
    });
}

#[test]
fn pages_that_were_used_and_purged_before_the_governor_started_are_growth() {
    in_child(|| {
        let burst = || {
            let pieces = Vec::from_iter((0..75).map(|_| vec![1u8; 1 << 20]));
            drop(black_box((pieces, vec![1u8; 75 << 20])));
        };
        burst();
        let (_governor, _cache) = full(limited(LIMIT).tick(Duration::from_secs(3600)), 1000);
        burst();
        assert_limit_held(LIMIT);
    });
}

/// Buffers of 1 MiB. While it is `reluctant`, each call frees one at most, and takes a while.
#[derive(Default)]
struct Hoard {
    buffers: Mutex<Vec<Vec<u8>>>,
    is_reluctant: AtomicBool,
    is_being_cut: AtomicBool,
}

impl Elastic for Hoard {
    fn usage(&self) -> u64 {
        self.buffers.lock().unwrap().len() as u64 * MIB
    }

    fn resize(&self, capacity: u64) {
        let mut keep = (capacity / MIB) as usize;
        if self.usage() > capacity && self.is_reluctant.load(SeqCst) {
            self.is_being_cut.store(true, SeqCst);
            thread::sleep(Duration::from_millis(50));
            keep = (self.usage() / MIB - 1) as usize;
        }
        self.buffers.lock().unwrap().truncate(keep);
    }
}

fn beside_a_reluctant_hoard(
    one_allocation: bool,
    meanwhile: impl FnOnce(&Hoard, &Governor),
) -> Governor {
    let (governor, hoard) = (limited(LIMIT).start().unwrap(), Arc::new(Hoard::default()));
    let _registration = governor.register(hoard.clone()).unwrap();
    for buffer in (0..190).map(|_| vec![1; 1 << 20]) {
        hoard.buffers.lock().unwrap().push(buffer);
    }
    hoard.is_reluctant.store(true, SeqCst);
    thread::scope(|scope| {
        let (count, each) = if one_allocation { (1, 160 << 20) } else { (160, 1 << 20) };
        let burst =
            scope.spawn(move || black_box(Vec::from_iter((0..count).map(|_| vec![1u8; each]))));
        eventually("the cut begins", || hoard.is_being_cut.load(SeqCst));
        meanwhile(&hoard, &governor);
        assert!(!burst.is_finished());
        burst.join().unwrap();
    });
    assert_limit_held(LIMIT);
    governor
}

fn a_bystander_runs_on(one_allocation: bool) {
    in_child(|| {
        beside_a_reluctant_hoard(one_allocation, |hoard, governor| {
            // The governor can see the burst a moment before the gate does.
            let full = hoard.usage();
            eventually("the cut is under way", || hoard.usage() < full - 4 * MIB);
            let earlier = governor.snapshot().gate_waits;
            // It even keeps a little, so that it must pass the gate while the burst cannot.
            let mut kept = Vec::new();
            for _ in 0..20 {
                let before = hoard.usage();
                kept.push(black_box(vec![1u8; 64 << 10]));
                drop(black_box(vec![1u8; 32 << 10]));
                eventually("the cut goes on", || hoard.usage() < before);
            }
            let now = governor.snapshot().gate_waits;
            assert!(now == earlier || !one_allocation, "only the burst waits");
            hoard.is_reluctant.store(false, SeqCst);
        });
    });
}

#[test]
fn a_bystander_runs_on_beside_one_huge_allocation() {
    a_bystander_runs_on(true);
}

#[test]
fn a_bystander_runs_on_beside_a_burst_in_pieces() {
    a_bystander_runs_on(false);
}

#[test]
fn a_thread_waits_for_as_long_as_the_governor_makes_progress() {
    in_child(|| {
        let governor = beside_a_reluctant_hoard(true, |_, _| ());
        waits(&governor);
        // More than a hundred buffers had to go, at 50 ms each.
        assert!(governor.snapshot().longest_gate_wait > Duration::from_secs(5));
    });
}

/// 2.6 MiB, in twenty blocks of each of many sizes.
fn many_sizes() -> Vec<Vec<u8>> {
    let sizes = (3..14).flat_map(|bits| (4..8).map(move |steps| (steps << bits) / 4));
    sizes.flat_map(|size| (0..24).map(move |_| vec![1; size])).collect()
}

fn idle_threads_leave_room(threads: usize, environment: &[(&str, &str)]) {
    in_child_with(environment, || {
        let (_governor, cache) = full(limited(LIMIT), 1000);
        // A few at a time, so that what the program has in use always fits.
        let turns = [(); 8].map(Mutex::new);
        let work = |number: usize| (turns[number % 8].lock(), drop(black_box(many_sizes()))).1;
        with_idle_threads(threads, work, || {
            eventually("the cache may regrow", || cache.capacity() > LIMIT / 5 * 2);
        });
        assert_limit_held(LIMIT);
    });
}

#[test]
fn the_caches_of_128_idle_threads_leave_room() {
    idle_threads_leave_room(128, &[]);
}

#[test]
fn the_caches_of_1000_idle_threads_in_256_arenas_leave_room() {
    idle_threads_leave_room(1000, MANY_ARENAS);
}

#[test]
fn threads_that_only_free_keep_little() {
    in_child(|| {
        let (_governor, cache) = full(limited(LIMIT), 1000);
        let (sender, receiver) = mpsc::sync_channel(0);
        let receiver = Mutex::new(receiver);
        thread::spawn(move || while sender.send(many_sizes()).is_ok() {});
        with_idle_threads(
            200,
            |_| drop(receiver.lock().unwrap().recv()),
            || {
                eventually("the cache may regrow", || cache.capacity() > LIMIT / 3 * 2);
            },
        );
        assert_limit_held(LIMIT);
    });
}

#[test]
fn threads_that_idled_before_the_governor_started_keep_little() {
    in_child(|| {
        let turn = Mutex::new(());
        with_idle_threads(
            128,
            |_| (turn.lock(), drop(black_box(many_sizes()))).1,
            || {
                let (_governor, cache) = full(limited(LIMIT), 1000);
                eventually("the cache may grow", || cache.capacity() > LIMIT / 2);
            },
        );
        assert_limit_held(LIMIT);
    });
}

#[test]
fn a_setting_of_the_user_for_thread_caches_wins() {
    #[allow(unsafe_code, reason = "jemalloc has no safe form of this")]
    fn slots_for_8_kib() -> usize {
        let name = b"thread.tcache.ncached_max.read_sizeclass\0";
        // SAFETY: the entry takes a size, and gives a count.
        unsafe { tikv_jemalloc_ctl::raw::update(name, 8192usize) }.unwrap_or(0)
    }
    in_child_with(&[("_RJEM_MALLOC_CONF", "tcache_max:32768")], || {
        let _governor = limited(LIMIT).start().unwrap();
        let (own, slots) = (slots_for_8_kib(), Mutex::new(Vec::new()));
        with_idle_threads(200, |_| slots.lock().unwrap().push(slots_for_8_kib()), || ());
        assert_eq!(slots.into_inner().unwrap(), [own; 200]);
    });
}

fn a_thousand_threads_each_keep<T>(environment: &[(&str, &str)], take: fn(&Buffers) -> T) {
    in_child_with(environment, || {
        let (_governor, cache) = full(limited(LIMIT), 1000);
        cache.set_min_size(MIB).unwrap();
        let _pin = cache.insert_pinned(0, vec![1; 96 << 10]).unwrap();
        with_idle_threads(1000, |_| take(cache), || assert!(cache.usage() < LIMIT / 2));
        assert_limit_held(LIMIT);
    });
}

#[test]
fn a_thousand_threads_that_each_keep_a_buffer_hold_the_limit() {
    a_thousand_threads_each_keep(&[], |_| vec![1u8; 96 << 10]);
}

#[test]
fn a_thousand_threads_that_each_keep_small_objects_in_256_arenas_hold_the_limit() {
    a_thousand_threads_each_keep(MANY_ARENAS, |_| Vec::from_iter((0..96).map(|_| vec![1u8; 1000])));
}

#[test]
fn a_thousand_threads_that_each_clone_under_a_lock_hold_the_limit() {
    a_thousand_threads_each_keep(&[], |cache| cache.get(&0).unwrap());
}

fn holds_with_a_small_free_share(value_size: usize, piece: usize) {
    in_child(|| {
        let (_governor, cache) = full(limited(LIMIT).free_ratio(0.05), value_size);
        assert!(cache.usage() > LIMIT / 100 * 85);
        let take = |_| Vec::from_iter((0..(35 << 20) / piece).map(|_| vec![1u8; piece]));
        with_idle_threads(4, take, || assert!(cache.usage() > LIMIT / 4));
        assert_limit_held(LIMIT);
    });
}

#[test]
fn a_free_ratio_of_a_twentieth_holds_with_small_values() {
    holds_with_a_small_free_share(200, 1 << 20);
}

#[test]
fn a_free_ratio_of_a_twentieth_holds_with_small_objects() {
    holds_with_a_small_free_share(65536, 1000);
}
