//! What the gate costs a thread whose memory does not grow.

use std::hint::black_box;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use bellows_cache::{Cache, Governor};

use crate::Options;
use crate::harness::{Peer, heading, median, report_to_parent, row, time_threads};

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
        let mut pair =
            ["governed", "fixed"].map(|kind| Peer::start("growth", &format!("{kind} {limit}")));
        let waits = pair[0].ask("waits");
        pair[1].ask("waits");
        let mut speed = |place: usize| {
            let ratio = |_| pair[0].ask(&place.to_string()) / pair[1].ask(&place.to_string());
            format!("{:.2}×", median((0..options.rounds * 8).map(ratio)))
        };
        let speeds = Vec::from_iter((0..BUFFERS.len()).map(&mut speed));
        row(
            &format!("{limit} MiB"),
            speeds.into_iter().chain([(pair[0].ask("waits") - waits).to_string()]),
        );
    }
}

/// Answers each line with a buffer's rate on two threads, or with the waits at the gate so far.
fn beside_a_full_cache(is_governed: bool, limit: u64) {
    const SPELL: Duration = Duration::from_millis(20);
    let governor = is_governed.then(|| Governor::builder().limit(limit).start().unwrap());
    let cache = match &governor {
        Some(governor) => Cache::<u64, Vec<u8>>::builder().governor(governor),
        None => Cache::builder().max_size(limit / 5 * 4),
    };
    let cache = cache.build().unwrap();
    (0..limit >> 16).for_each(|key| _ = cache.insert(key, vec![1; 1 << 16]));
    let waits = || {
        std::thread::sleep(Duration::from_millis(200));
        governor.as_ref().map_or(0.0, |governor| governor.snapshot().gate_waits as f64)
    };
    let rate = |place: usize| {
        let ((_, capacity, written), count) = (BUFFERS[place], AtomicU64::new(0));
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
    for line in std::io::stdin().lines() {
        report_to_parent(&[line.unwrap().parse().map_or_else(|_| waits(), rate)]);
    }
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
