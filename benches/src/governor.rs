//! What the governor costs: an idle core, and readers while it evicts.

use std::hint::black_box;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use bellows_cache::{Cache, Governor};

use crate::Options;
use crate::harness::{Latencies, heading, in_child, median, report_to_parent, row};
use crate::keys::{Zipf, key};

const LIMIT: u64 = 512 << 20;

pub fn run(options: &Options) {
    if options.case.is_some() {
        return run_case();
    }
    heading("Governor", &["Figure", "Median"]);
    let runs: Vec<_> = (0..options.rounds).map(|_| in_child(options, "governor", "all")).collect();
    let figure = |place: usize| median(runs.iter().map(|run| run[place]));
    row("Idle with a full cache, share of a core", [format!("{:.2}%", figure(0))]);
    row("Entries of 100 B evicted under a reader", [format!("{:.0}", figure(1))]);
    for (place, name) in (2..).zip(["p99", "p99.9", "longest read"]) {
        row(&format!("The reader's {name}"), [format!("{:.1} µs", figure(place) / 1e3)]);
    }
}

/// The CPU time of all threads so far, from the scheduler's own account.
fn cpu_time() -> Duration {
    let nanos = |task: std::io::Result<std::fs::DirEntry>| {
        let stat = std::fs::read_to_string(task.unwrap().path().join("schedstat")).unwrap();
        stat.split(' ').next().unwrap().parse::<u64>().unwrap()
    };
    Duration::from_nanos(std::fs::read_dir("/proc/self/task").unwrap().map(nanos).sum())
}

fn run_case() {
    let ranks = Zipf::new(2_000_000).ranks(1, 1_000_000);
    let governor = Governor::builder().limit(LIMIT).start().unwrap();
    let cache = Cache::<u64, Vec<u8>>::builder().governor(&governor).build().unwrap();
    (0..3_000_000).for_each(|rank| _ = cache.insert(key(rank), vec![1; 100]));

    std::thread::sleep(Duration::from_millis(1200));
    let (start, cpu) = (Instant::now(), cpu_time());
    std::thread::sleep(Duration::from_secs(2));
    let idle = (cpu_time() - cpu).div_duration_f64(start.elapsed()) * 100.0;

    let (entries, done, mut latencies) = (cache.len(), AtomicBool::new(false), Latencies::new());
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for &rank in ranks.iter().cycle().take_while(|_| !done.load(Relaxed)) {
                latencies.time(|| _ = black_box(cache.read(&key(rank), |value| value[0])));
            }
        });
        std::mem::forget(governor.reserve(LIMIT / 100 * 36).unwrap());
        done.store(true, Relaxed);
    });
    let [p99, p999, longest] = [0.99, 0.999, 1.0].map(|share| latencies.quantile(share));
    report_to_parent(&[idle, (entries - cache.len()) as f64, p99, p999, longest]);
    std::process::exit(0);
}
