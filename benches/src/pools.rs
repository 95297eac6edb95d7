//! A pool against fixed splits, how fast it follows a change, and a tick with many caches.

use std::time::{Duration, Instant};

use bellows_cache::{Cache, CacheBuilder, Governor, ManualClock, Pool};

use rand::{Rng, SeedableRng, rngs::SmallRng};

use crate::Options;
use crate::harness::{heading, median, row};
use crate::keys::{Zipf, key};
use crate::traces::request;

const ENTRY: u64 = 1024;
/// Fixed splits are tried in steps of this part of the budget.
const STEPS: usize = 24;
/// Each mix is replayed over this much supplied time.
const DURATION: Duration = Duration::from_secs(60);
const MIXES: [([&str; 3], u64); 3] = [
    (["arc-oltp", "orm-busy", "scarab-recs"], 48_000),
    (["arc-p3", "lirs-sprite", "web07"], 96_000),
    (["cloudphysics-io", "corda", "lirs-multi2"], 12_000),
];

fn build(builder: CacheBuilder<u64, u64>) -> Cache<u64, u64> {
    builder.weigher(|_, _| ENTRY).build().unwrap()
}

pub fn run(options: &Options) {
    heading("Hits in a pool", &["Mix", "Pool", "Best fixed split", "Equal split"]);
    for (names, entries) in MIXES.into_iter().filter(|(names, _)| options.wants(&names.join(", ")))
    {
        let streams =
            names.map(|name| options.trace(name).iter().map(|request| request.key).collect());
        compare(options, &names.join(", "), &streams, entries * ENTRY);
    }
    let skewed = |keys, seed| Zipf::new(keys).ranks(seed, 1_000_000).into_iter().map(key).collect();
    let streams = [(0..1_000_000).collect(), skewed(1000, 1), skewed(500_000, 2)];
    let name = "a scan, a small hot set, a wide skewed set";
    if options.wants(name) {
        compare(options, name, &streams, 48_000 * ENTRY);
    }

    let name = "In real time";
    if options.wants(name) {
        settle_in_real_time(options);
    }

    heading("Dividing", &["Figure", "Measured"]);
    let name = "Time to follow a swap of workloads";
    if options.wants(name) {
        row(name, [format!("{:.1} s", follow_a_swap(&streams[2]).as_secs_f64())]);
    }
    let name = "A tick with 1,000 caches: median, longest";
    if options.wants(name) {
        let (usual, longest) = tick_with_many_caches();
        row(name, [format!("{usual:.2} ms, {longest:.2} ms")]);
    }
}

fn compare(options: &Options, name: &str, streams: &[Vec<u64>; 3], budget: u64) {
    let hits = |stream: &[u64], steps: usize| {
        let cache = build(Cache::builder().max_size(budget * steps as u64 / STEPS as u64));
        stream.iter().filter(|&&key| request(&cache, key, 0)).count()
    };
    let by_steps =
        streams.each_ref().map(|stream| (0..=STEPS).map(|n| hits(stream, n)).collect::<Vec<_>>());
    let splits = (0..=STEPS).flat_map(|a| (0..=STEPS - a).map(move |b| [a, b, STEPS - a - b]));
    let best = splits.max_by_key(|split| (0..3).map(|n| by_steps[n][split[n]]).sum::<usize>());

    let requests: usize = streams.iter().map(Vec::len).sum();
    let percent = |replay: &dyn Fn() -> usize| {
        let hits = median((0..options.rounds).map(|_| replay() as f64));
        format!("{:.2}%", hits * 100.0 / requests as f64)
    };
    let fixed = |split: [usize; 3]| percent(&|| (0..3).map(|n| hits(&streams[n], split[n])).sum());
    row(name, [percent(&|| pooled(streams, budget)), fixed(best.unwrap()), fixed([STEPS / 3; 3])]);
}

fn pooled(streams: &[Vec<u64>; 3], budget: u64) -> usize {
    let clock = ManualClock::new();
    let pool = Pool::builder().max_size(budget).clock(clock.clone()).build().unwrap();
    let caches = [(); 3].map(|()| build(Cache::builder().pool(&pool).clock(clock.clone())));
    // The traces are spread over the same time, so that they begin and end together.
    let (slices, mut hits) = (20_000, 0);
    for slice in 0..slices {
        for (cache, stream) in caches.iter().zip(streams) {
            let part = &stream[stream.len() * slice / slices..stream.len() * (slice + 1) / slices];
            hits += part.iter().filter(|&&key| request(cache, key, 0)).count();
        }
        clock.advance(DURATION / slices as u32);
    }
    hits
}

/// A scan, a few thousand evenly hot keys and a wide Zipf 0.5 set share 48 MiB of 1,000 B values.
fn settle_in_real_time(options: &Options) {
    const BUDGET: u64 = 48 << 20;
    type Rows = Cache<u64, Vec<u8>>;
    let wide = rand_distr::Zipf::new(200_000.0, 0.5).unwrap();
    let (mut random, mut scanned) = (SmallRng::seed_from_u64(0), 0..);
    let mut hits = |caches: &[Rows; 3]| {
        let mut serve = |time: Duration| {
            let (start, mut hits, mut requests) = (Instant::now(), 0, 0);
            while start.elapsed() < time {
                let (hot, wide) = (random.random_range(0..4000), random.sample(wide) as u64);
                for (cache, key) in caches.iter().zip([scanned.next().unwrap(), hot, wide]) {
                    match cache.read(&key, |_| ()) {
                        Some(()) => hits += 1,
                        None => _ = cache.insert(key, vec![0; 1000]),
                    }
                    requests += 1;
                }
            }
            f64::from(hits) * 100.0 / f64::from(requests)
        };
        serve(Duration::from_secs(3));
        serve(Duration::from_secs(1))
    };
    // The hot set takes 4.2 MiB, and only the wide one gains from the rest.
    let split = [0, 4400 << 10, BUDGET - (4400 << 10)];
    let best = hits(&split.map(|bytes| Rows::builder().max_size(bytes).build().unwrap()));
    let pooled = (0..options.rounds).map(|_| {
        let pool = Pool::builder().max_size(BUDGET).build().unwrap();
        let caches = [(); 3].map(|()| Rows::builder().pool(&pool).build().unwrap());
        best - hits(&caches)
    });
    let gaps = Vec::from_iter(pooled);
    let within = gaps.iter().filter(|&&gap| gap <= 1.0).count();
    heading("A pool in real time", &["Best split", "Runs within 1 point", "Largest gap"]);
    let largest = gaps.iter().copied().fold(f64::MIN, f64::max);
    row(&format!("{best:.2}%"), [format!("{within} of {}", gaps.len()), format!("{largest:.2}")]);
}

/// In real time, under a running governor: until the cache that was scanning has 80% of the pool.
fn follow_a_swap(skewed: &[u64]) -> Duration {
    let governor = Governor::builder().start().unwrap();
    let pool = Pool::builder().governor(&governor).max_size(32 << 20).build().unwrap();
    let caches = [(); 2].map(|()| build(Cache::builder().pool(&pool)));
    let mut requests = skewed.iter().cycle().zip(0..);
    let mut serve = |wide: usize, least: Duration| {
        let start = Instant::now();
        while start.elapsed() < least || caches[wide].capacity() < pool.capacity() / 10 * 8 {
            assert!(start.elapsed().as_secs() < 60, "the split never followed");
            for (&key, scanned) in requests.by_ref().take(1000) {
                request(&caches[wide], key, 0);
                request(&caches[1 - wide], scanned, 0);
            }
        }
        start.elapsed()
    };
    serve(0, Duration::from_secs(5));
    serve(1, Duration::ZERO)
}

fn tick_with_many_caches() -> (f64, f64) {
    // The budget is about half of what the caches want.
    let governor = Governor::builder().limit(crate::kernel::rss() + (1 << 30)).manual().unwrap();
    let small =
        |_| Cache::<u64, Vec<u8>>::builder().governor(&governor).max_size(2 << 20).build().unwrap();
    let (caches, zipf): (Vec<_>, _) = ((0..1000).map(small).collect(), Zipf::new(2000));
    let tick = |seed| {
        for (cache, ranks) in caches.iter().zip(zipf.ranks(seed, 20_000).chunks(20)) {
            ranks
                .iter()
                .for_each(|&rank| _ = cache.get_or_insert_with(key(rank), || vec![1; 1000]));
        }
        let start = Instant::now();
        governor.step();
        start.elapsed().as_secs_f64() * 1e3
    };
    let times = (0..200).map(tick).collect::<Vec<_>>().split_off(100);
    (median(times.iter().copied()), times.into_iter().fold(0.0, f64::max))
}
