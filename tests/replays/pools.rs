//! Dividing a budget, in a pool and under a governor.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bellows_cache::page::PageCache;
use bellows_cache::{Cache, CacheBuilder, Elastic, Error, MissRatioCurve, Policy, Pool, Reason};
use rand::{Rng, SeedableRng, rngs::SmallRng};

use crate::common::machine::{Rig, TICK};
use crate::common::{KIB, MIB};

/// A full cache with a known curve, in MiB, and steady traffic.
struct Known {
    points: &'static [(u64, f64)],
    traffic: u64,
    miss_cost: f64,
    weight: Option<f64>,
    lookups: AtomicU64,
    capacity: AtomicU64,
}

fn known(points: &'static [(u64, f64)], traffic: u64) -> Known {
    Known { points, traffic, miss_cost: 1.0, weight: None, lookups: 0.into(), capacity: 0.into() }
}

impl Elastic for Known {
    fn usage(&self) -> u64 {
        self.capacity.load(Relaxed)
    }

    fn resize(&self, capacity: u64) {
        self.capacity.store(capacity, Relaxed);
    }

    fn weight(&self) -> Option<f64> {
        self.weight
    }

    fn miss_cost(&self) -> f64 {
        self.miss_cost
    }

    fn miss_ratio_curve(&self, _: u64) -> Option<MissRatioCurve> {
        let points = self.points.iter().map(|&(mib, ratio)| (mib * MIB, ratio));
        let lookups = self.lookups.fetch_add(self.traffic, Relaxed);
        (!self.points.is_empty()).then(|| MissRatioCurve::new(points, lookups))
    }
}

/// The MiB that each gets of `budget`, from a fixed pool.
fn split<const N: usize>(budget: u64, caches: [Known; N]) -> [u64; N] {
    let (pool, caches) =
        (Pool::builder().max_size(budget * MIB).build().unwrap(), caches.map(Arc::new));
    let _registrations = caches.each_ref().map(|cache| pool.register(cache.clone()).unwrap());
    (0..10).for_each(|_| pool.rebalance());
    assert!(pool.usage() <= budget * MIB);
    caches.map(|cache| (cache.usage() + MIB / 2) / MIB)
}

const HOT: &[(u64, f64)] = &[(5, 0.01), (200, 0.01)];
const SCAN: &[(u64, f64)] = &[(200, 1.0)];
const WIDE: &[(u64, f64)] = &[(20, 0.6), (200, 0.3)];
const LOOP: &[(u64, f64)] = &[(59, 1.0), (60, 0.0)];

#[test]
fn bytes_go_by_marginal_gain_not_by_hit_rate() {
    assert_eq!(split(100, [known(HOT, 1000), known(SCAN, 1000), known(WIDE, 10)]), [5, 0, 95]);
}

#[test]
fn a_loop_gets_all_that_it_needs_or_nothing() {
    assert_eq!(split(100, [known(LOOP, 100), known(WIDE, 100)]), [60, 40]);
    assert_eq!(split(50, [known(LOOP, 100), known(WIDE, 100)]), [0, 50]);
}

#[test]
fn traffic_and_the_cost_of_a_miss_both_count() {
    assert_eq!(split(100, [known(WIDE, 100), known(WIDE, 300)]), [20, 80]);
    assert_eq!(
        split(100, [Known { miss_cost: 9.0, ..known(WIDE, 100) }, known(WIDE, 300)]),
        [80, 20]
    );
}

#[test]
fn fixed_weights_and_caches_with_no_curve_get_their_share() {
    // The hot cache has use for 14 MiB at most, which leaves 21 for each other unit of weight.
    let heavy = Known { weight: Some(3.0), ..known(SCAN, 1) };
    assert_eq!(split(120, [heavy, known(&[], 0), known(HOT, 9), known(WIDE, 9)]), [64, 21, 5, 30]);
}

#[test]
fn a_governor_divides_among_pools_and_lone_caches_and_takes_from_the_least_useful() {
    let rig = Rig::new();
    let pool = Pool::builder().governor(&rig.governor).build().unwrap();
    let caches = [known(HOT, 100), known(LOOP, 100), known(WIDE, 100)].map(Arc::new);
    let _in_pool = [0, 1].map(|n| pool.register(caches[n].clone()).unwrap());
    let _alone = rig.governor.register(caches[2].clone()).unwrap();
    for (program, expected) in [(650, [5, 60, 135]), (760, [5, 60, 25]), (820, [5, 0, 25])] {
        for _ in 0..80 {
            let mut memory = rig.machine.memory();
            (memory.program, memory.cached) =
                (program * MIB, caches.iter().map(|c| c.usage()).sum());
            drop(memory);
            rig.tick();
        }
        let found = caches.each_ref().map(|cache| cache.usage() / MIB);
        assert!(
            found.iter().zip(expected).all(|(found, mib)| found.abs_diff(mib) <= 4),
            "{found:?}"
        );
    }
}

#[test]
fn real_caches_follow_a_swap_of_workloads_and_then_hold_still() {
    let rig = Rig::new();
    let pool = Pool::builder().governor(&rig.governor).max_size(16 * MIB).build().unwrap();
    let build = |policy| {
        let cache =
            Cache::<u64, u64>::builder().pool(&pool).policy(policy).clock(rig.clock.clone());
        cache.weigher(|_, _| KIB).build().unwrap()
    };
    let (caches, mut random) =
        ([Policy::Lru, Policy::Adaptive].map(build), SmallRng::seed_from_u64(1));
    for wide in [0, 1] {
        for tick in 1..=300 {
            for _ in 0..1000 {
                caches[wide].get_or_insert_with(random.random_range(0..20_000), || 0);
                caches[1 - wide].get_or_insert_with(random.random(), || 0);
            }
            rig.tick();
            assert!(pool.usage() <= 16 * MIB);
            assert!(
                (TICK * tick).as_secs() < 10 || caches[wide].capacity() > 15 * MIB,
                "{:?}",
                pool.snapshot()
            );
        }
    }
}

#[test]
fn a_fixed_pool_lends_what_one_cache_leaves_and_takes_it_back() {
    let pool = Pool::builder().max_size(8 * MIB).build().unwrap();
    let numbers =
        Cache::<u64, u64>::builder().pool(&pool).weight(1.0).weigher(|_, _| KIB).build().unwrap();
    let texts = Cache::<String, String>::builder().pool(&pool).weight(3.0).build().unwrap();
    (0..50_000).for_each(|key| _ = numbers.insert(key, key));
    assert!(numbers.usage() > 7 * MIB);
    (0..50_000).for_each(|key| _ = texts.insert(key.to_string(), "x".repeat(1000)));
    assert_eq!([numbers.usage(), texts.usage()].map(|bytes| (bytes + MIB / 8) / MIB), [2, 6]);
    assert!(pool.usage() <= 8 * MIB);
    drop(texts);
    assert_eq!(numbers.capacity(), 8 * MIB);
}

#[test]
fn minimums_are_checked_at_first_and_give_way_in_proportion_later() {
    let rig = Rig::new();
    let with_min = |builder: CacheBuilder<u64, u64>, mib| builder.min_size(mib * MIB).build();
    let pool = Pool::builder().max_size(100 * MIB).build().unwrap();
    let in_pool = [20, 60].map(|mib| with_min(Cache::builder().pool(&pool), mib).unwrap());
    assert!(matches!(
        with_min(Cache::builder().pool(&pool), 21),
        Err(Error::MinimumsTooLarge { .. })
    ));
    assert!(!pool.snapshot().minimums_reduced);
    pool.set_max_size(40 * MIB).unwrap();
    assert!(pool.snapshot().minimums_reduced);
    assert_eq!(in_pool.each_ref().map(Cache::capacity), [10 * MIB, 30 * MIB]);

    let elastic = Pool::builder().governor(&rig.governor).build().unwrap();
    let lone = with_min(Cache::builder().governor(&rig.governor), 600).unwrap();
    assert!(with_min(Cache::builder().pool(&elastic), 300).is_err());
    let pooled = with_min(Cache::builder().pool(&elastic), 200).unwrap();
    rig.machine.memory().limit = 200 * MIB;
    rig.set_program_mib(10);
    assert_eq!(rig.tick().reason, Reason::MinimumsReduced);
    assert_eq!([lone.capacity(), pooled.capacity()], [120 * MIB, 40 * MIB]);
}

#[test]
fn bad_settings_are_refused_by_name() {
    let (rig, pool) = (Rig::new(), Pool::builder().max_size(MIB).build().unwrap());
    let cache = || Cache::<u64, u64>::builder().pool(&pool);
    for (name, error) in [
        ("max_size", Pool::builder().build().unwrap_err()),
        ("min_size", Pool::builder().min_size(2).max_size(1).build().unwrap_err()),
        ("weight", cache().weight(0.0).build().unwrap_err()),
        ("miss_cost", cache().miss_cost(f64::NAN).build().unwrap_err()),
        ("pool", cache().governor(&rig.governor).build().unwrap_err()),
        ("miss_ratio_curve", cache().miss_ratio_curve(Default::default()).build().unwrap_err()),
    ] {
        assert!(error.to_string().starts_with(&format!("invalid `{name}`")), "{error}");
    }
}

/// Wants all that a pool of 64 MiB has.
fn crowd(cache: &Cache<u64, u64>, random: &mut SmallRng) {
    (0..1000).for_each(|_| _ = cache.get_or_insert_with(random.random_range(0..4000), || 32 * KIB));
}

#[test]
fn large_values_and_large_blocks_get_room_beside_a_hungry_cache() {
    let file = tempfile::NamedTempFile::new().unwrap();
    file.as_file().set_len(20 * MIB).unwrap();
    for weight in [None, Some(9.0)] {
        let (pool, mut random) =
            (Pool::builder().max_size(64 * MIB).build().unwrap(), SmallRng::seed_from_u64(1));
        let builder = || Cache::<u64, u64>::builder().pool(&pool).weigher(|_, bytes| *bytes);
        let hungry = builder().build().unwrap();
        let large =
            weight.into_iter().fold(builder().miss_cost(100.0), |b, weight| b.weight(weight));
        let pages =
            PageCache::builder().pool(&pool).min_size(0).miss_cost(1000.0).block_size(5 * MIB);
        let (large, pages) = (large.build().unwrap(), pages.build().unwrap());
        (0..20).for_each(|_| crowd(&hungry, &mut random));
        for round in 0..80 {
            crowd(&hungry, &mut random);
            (0..16).for_each(|n| _ = large.get_or_insert_with(n % 4, || 5 * MIB));
            pages
                .open(&file)
                .unwrap()
                .read_bytes(round % 2 * 5 * MIB..round % 2 * 5 * MIB + 1)
                .unwrap();
        }
        assert!(large.len() == 4 && pages.stats().hits > 0, "{:?}", pool.snapshot());
    }
}

#[test]
fn the_smallest_cut_and_the_widest_weights_are_honoured() {
    let (pool, cache) =
        (Pool::builder().max_size(256 * MIB).build().unwrap(), Arc::new(known(&[], 0)));
    let _registration = pool.register(cache.clone()).unwrap();
    pool.set_max_size(256 * MIB - 1).unwrap();
    assert_eq!(cache.usage(), 256 * MIB - 1);
    let weighing = |weight| Known { weight: Some(weight), ..known(&[], 0) };
    assert_eq!(split(100, [weighing(1e9), weighing(1e-9)]), [100, 0]);
}
