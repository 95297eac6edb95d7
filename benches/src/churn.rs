//! What pages of their own cost a full governed cache: the speed of inserts, and density.

use std::time::{Duration, Instant};

use bellows_cache::{Cache, Governor, Weigh};
use rand::{Rng, SeedableRng, rngs::SmallRng};

use crate::harness::{
    Contender, alternate, heading, in_child, median, report_to_parent, row, time_threads,
};
use crate::{Options, kernel, values};

const LIMIT: u64 = 512 << 20;
const SIZES: [(&str, usize, usize); 3] =
    [("50 B to 2 KiB", 50, 2048), ("16 B to 256 B", 16, 256), ("50 B to 20 KiB", 50, 20 << 10)];

pub fn run(options: &Options) {
    if let Some(case) = &options.case {
        return density(case);
    }
    let columns = ["Values, threads", "Governed", "Fixed", "Speed"];
    heading("Millions of inserts a second into a full cache", &columns);
    for threads in [1, 2] {
        inserts(options, "200 B", threads, || vec![1u8; 200]);
        inserts(options, "`Arc<Row>`", threads, || values::row(200));
    }
    let columns = ["Values", "Cached, lowest", "Cached, mean", "Peak RSS"];
    heading("Steady churn with overwrites", &columns);
    for (name, ..) in SIZES.into_iter().filter(|(name, ..)| options.wants(name)) {
        row(name, in_child(options, "churn", name).iter().map(|share| format!("{share:.1}%")));
    }
}

/// A governed cache beside a fixed one of the same size, whose values stay where they were made.
fn inserts<V: Weigh + Send + Sync + 'static>(
    options: &Options,
    values: &str,
    threads: usize,
    make: fn() -> V,
) {
    const SIZE: u64 = 400 << 20;
    const INSERTS: u64 = 1_000_000;
    let name = format!("{values}, {threads}");
    if !options.wants(&name) {
        return;
    }
    let governor = Governor::builder().start().unwrap();
    let builder = || Cache::<u64, V>::builder().max_size(SIZE);
    let contender = |cache: Cache<u64, V>| -> Contender<'_> {
        let mut round = 0;
        let mut insert = move || {
            round += 1;
            time_threads(threads, |thread| {
                let first = (round * 2 + thread as u64) * INSERTS;
                (first..first + INSERTS / threads as u64)
                    .for_each(|key| _ = cache.insert(key, make()));
            })
        };
        (0..2).for_each(|_| _ = insert());
        Box::new(insert)
    };
    let caches = [builder().governor(&governor).build().unwrap(), builder().build().unwrap()];
    let rounds = alternate(options, &mut caches.map(contender));
    let rate = |place: usize| median(rounds.iter().map(|r| INSERTS as f64 / 1e6 / r[place]));
    let speed = median(rounds.iter().map(|round| round[1] / round[0]));
    row(&name, [format!("{:.2}", rate(0)), format!("{:.2}", rate(1)), format!("{speed:.2}×")]);
}

/// Every request is a read, and then a write of a new size on a miss and on a fifth of the hits.
fn density(case: &str) {
    const WARM_UP: Duration = Duration::from_secs(5);
    const MEASURED: Duration = Duration::from_secs(10);
    let (_, smallest, largest) = SIZES.into_iter().find(|(name, ..)| *name == case).unwrap();
    let governor = Governor::builder().limit(LIMIT).start().unwrap();
    let cache = Cache::<u64, Vec<u8>>::builder().governor(&governor).build().unwrap();
    let keys = LIMIT as f64 * 8.0 / (smallest + largest) as f64;
    let (mut random, start, mut shares) = (SmallRng::seed_from_u64(0), Instant::now(), Vec::new());
    let share = |bytes: u64| bytes as f64 * 100.0 / LIMIT as f64;
    while start.elapsed() < WARM_UP + MEASURED {
        for _ in 0..10_000 {
            let key = (random.random::<f64>().powi(3) * keys) as u64;
            if cache.read(&key, |_| ()).is_none() || random.random_ratio(1, 5) {
                cache.insert(key, vec![1; random.random_range(smallest..=largest)]);
            }
        }
        shares.extend((start.elapsed() > WARM_UP).then(|| share(cache.usage())));
    }
    let mean = shares.iter().sum::<f64>() / shares.len() as f64;
    report_to_parent(&[shares.into_iter().fold(100.0, f64::min), mean, share(kernel::peak_rss())]);
    std::mem::forget(cache);
}
