//! Miss-ratio curves against real replays, and what tracking one costs.

use std::time::Duration;

use bellows_cache::Cache;

use crate::harness::{alternate, heading, median, row};
use crate::keys::Zipf;
use crate::{Options, throughput, traces};

const ENTRY: u64 = 4096;
const NEVER_FORGET: Duration = Duration::MAX;

/// All that the cache holds beside its entries: the curve, the policy's race and the empty shards.
fn overhead(cache: Cache<u64, u64>) -> u64 {
    let counter = tikv_jemalloc_ctl::thread::deallocatedp::read().unwrap();
    #[expect(unsafe_code, reason = "the process-wide figure is blurred by the thread's cache")]
    // SAFETY: the counter is this thread's own, and the thread is not exiting.
    let freed = || unsafe { counter.get() };
    cache.clear();
    let before = freed();
    drop(cache);
    freed() - before
}

pub fn run(options: &Options) {
    heading(
        "Miss-ratio curves at 10% of the keys",
        &["Trace", "Mean error", "Largest error", "Memory"],
    );
    let mut means = Vec::new();
    for name in traces::NAMES.into_iter().chain(["lirs-loop"]).filter(|name| options.wants(name)) {
        let trace = options.trace(name);
        if trace.len() <= 100_000 {
            continue;
        }
        let size = traces::footprint(&trace, ENTRY) / 10;
        let replay = |builder: bellows_cache::CacheBuilder<u64, u64>| {
            let cache = builder.weigher(|_, bytes| *bytes).build().unwrap();
            trace.iter().for_each(|r| _ = traces::request(&cache, r.key, r.size.unwrap_or(ENTRY)));
            cache
        };
        let live = replay(Cache::builder().max_size(size).miss_ratio_curve(NEVER_FORGET));
        let curve = live.miss_ratio_curve().unwrap();
        let error = |size: u64| {
            let real = 1.0 - replay(Cache::builder().max_size(size)).stats().hit_ratio();
            (curve.miss_ratio(size) - real) * 100.0
        };
        let errors: Vec<f64> = (0..8).map(|doublings| error((size / 16) << doublings)).collect();
        let errors: Vec<f64> = errors.into_iter().map(f64::abs).collect();
        means.push(errors.iter().sum::<f64>() / errors.len() as f64);
        let (largest, memory) = (errors.into_iter().fold(0.0, f64::max), overhead(live) >> 10);
        row(
            name,
            [
                format!("{:.2}", means[means.len() - 1]),
                format!("{largest:.2}"),
                format!("{memory} KiB"),
            ],
        );
    }
    row(
        "All",
        [
            format!("{:.2}", means.iter().sum::<f64>() / means.len() as f64),
            String::new(),
            String::new(),
        ],
    );

    heading("Hit throughput with a curve, 100,000 keys", &["Threads", "Against none"]);
    for threads in [1, 2] {
        let streams = throughput::streams(&Zipf::new(100_000), threads);
        let builder = || Cache::<u64, u64>::builder().max_entries(125_000);
        // Several seeds, since the cost depends on how hot the sampled keys happen to be.
        let ratio = |_| {
            let caches =
                [builder().miss_ratio_curve(NEVER_FORGET), builder()].map(|b| b.build().unwrap());
            let rounds = alternate(
                options,
                &mut caches.map(|cache| throughput::numbers(cache, 100_000, &streams)),
            );
            median(rounds.iter().map(|round| round[1] / round[0]))
        };
        row(&threads.to_string(), [format!("{:.2}×", median((0..15).map(ratio)))]);
    }
}
