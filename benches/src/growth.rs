//! What the gate costs a thread whose memory does not grow.

use std::hint::black_box;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use bellows_cache::{Cache, Governor};

use crate::Options;
use crate::harness::{heading, in_child, median, report_to_parent, row, time_threads};

const LIMITS_IN_MIB: [u64; 3] = [128, 512, 4096];
/// The bytes that are allocated, and those of them that are written.
const BUFFERS: [(&str, usize, usize); 5] = [
    ("4 KiB", 4 << 10, 4 << 10),
    ("32 KiB", 32 << 10, 32 << 10),
    ("64 KiB", 64 << 10, 64 << 10),
    ("1 MiB", 1 << 20, 1 << 20),
    ("1 MB, 2 KiB written", 1_000_000, 2 << 10),
];

pub fn run(options: &Options) {
    if let Some(case) = &options.case {
        let (kind, limit) = case.split_once(' ').unwrap();
        return beside_a_full_cache(kind == "governed", limit.parse::<u64>().unwrap() << 20);
    }
    let columns = [&["Limit"][..], &BUFFERS.map(|(name, ..)| name), &["Waits"]].concat();
    heading("Speed of allocating and freeing, against a process with a fixed cache", &columns);
    for limit in LIMITS_IN_MIB.into_iter().filter(|limit| options.wants(&format!("{limit} MiB"))) {
        let pair = |_| {
            ["governed", "fixed"]
                .map(|kind| in_child(options, "growth", &format!("{kind} {limit}")))
        };
        let runs: Vec<_> = (0..options.rounds).map(pair).collect();
        let speed =
            |place: usize| median(runs.iter().map(|[ours, fixed]| ours[place] / fixed[place]));
        let waits: f64 = runs.iter().map(|[ours, _]| ours[BUFFERS.len()]).sum();
        let speeds = (0..BUFFERS.len()).map(|place| format!("{:.2}×", speed(place)));
        row(&format!("{limit} MiB"), speeds.chain([waits.to_string()]));
    }
}

/// Reports each buffer's rate on two threads, and the waits at the gate meanwhile.
fn beside_a_full_cache(is_governed: bool, limit: u64) {
    const SPELLS: usize = 9;
    const SPELL: Duration = Duration::from_millis(25);
    let governor = is_governed.then(|| Governor::builder().limit(limit).start().unwrap());
    let cache = match &governor {
        Some(governor) => Cache::<u64, Vec<u8>>::builder().governor(governor),
        None => Cache::builder().max_size(limit / 5 * 4),
    };
    let cache = cache.build().unwrap();
    (0..limit >> 16).for_each(|key| _ = cache.insert(key, vec![1; 1 << 16]));
    let waits = || {
        std::thread::sleep(Duration::from_millis(150));
        governor.as_ref().map_or(0, |governor| governor.snapshot().gate_waits)
    };
    let before = waits();
    let rate = |capacity: usize, written: usize| {
        let count = AtomicU64::new(0);
        let seconds = time_threads(2, |_| {
            let start = Instant::now();
            while start.elapsed() < SPELL {
                (0..16).for_each(|_| {
                    black_box(&mut Vec::with_capacity(capacity)).resize(written, 1u8)
                });
                count.fetch_add(1, Relaxed);
            }
        });
        count.into_inner() as f64 / seconds
    };
    let rates =
        BUFFERS.map(|(_, capacity, written)| median((0..SPELLS).map(|_| rate(capacity, written))));
    report_to_parent(&[&rates[..], &[(waits() - before) as f64]].concat());
    std::mem::forget(cache);
}

/// Allocates, writes and frees 32 KiB twice a millisecond, and returns the longest that one turn took
/// while `is_measured`. A turn includes its sleep, so that waiting for a core counts too.
pub fn stand_by(is_measured: &AtomicBool, is_done: &AtomicBool) -> Duration {
    const PAUSE: Duration = Duration::from_micros(500);
    let mut longest = Duration::ZERO;
    while !is_done.load(Relaxed) {
        let (start, counts) = (Instant::now(), is_measured.load(Relaxed));
        drop(black_box(vec![1u8; 32 << 10]));
        std::thread::sleep(PAUSE);
        if counts || is_measured.load(Relaxed) {
            longest = longest.max(start.elapsed() - PAUSE);
        }
    }
    longest
}
