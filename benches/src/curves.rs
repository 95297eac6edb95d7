//! Miss-ratio curves against real replays, and what tracking one costs.

use std::time::Duration;

use bellows_cache::Cache;

use crate::harness::{alternate, heading, median, row};
use crate::keys::Zipf;
use crate::{Options, allocated, throughput, traces};

const ENTRY: u64 = 4096;
const NEVER_FORGET: Duration = Duration::MAX;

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
            let before = allocated();
            let cache = builder.weigher(|_, bytes| *bytes).build().unwrap();
            trace.iter().for_each(|r| _ = traces::request(&cache, r.key, r.size.unwrap_or(ENTRY)));
            (allocated() - before, cache)
        };
        let (tracked, live) =
            replay(Cache::builder().max_size(size).miss_ratio_curve(NEVER_FORGET));
        let curve = live.miss_ratio_curve().unwrap();
        let sizes = (0..8).map(|doublings| (size / 16) << doublings);
        let reals: Vec<_> =
            sizes.map(|size| (size, replay(Cache::builder().max_size(size)))).collect();
        let error = |(size, (_, real)): &(u64, (i64, Cache<u64, u64>))| {
            (curve.miss_ratio(*size) - (1.0 - real.stats().hit_ratio())).abs() * 100.0
        };
        let errors: Vec<f64> = reals.iter().map(error).collect();
        means.push(errors.iter().sum::<f64>() / errors.len() as f64);
        let (largest, memory) =
            (errors.into_iter().fold(0.0, f64::max), (tracked - reals[4].1.0) >> 10);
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
        row(&threads.to_string(), [format!("{:.2}×", median((0..5).map(ratio)))]);
    }
}
