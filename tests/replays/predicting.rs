//! `SimCache` and miss-ratio curves.

use std::time::Duration;

use bellows_cache::block::{BlockCache, BlockKey, BlockKind, FileId, ReadOptions};
use bellows_cache::page::PageCache;
use bellows_cache::{Cache, ManualClock, Policy, SimCache};
use rand::{Rng, SeedableRng, rngs::SmallRng};

use crate::common::held_by;
use crate::common::{KIB, MIB, POLICIES};

/// Skewed lookups that fill on a miss, with a few removals.
fn workload(cache: &Cache<u64, u64>) {
    let mut random = SmallRng::seed_from_u64(1);
    for step in 0..150_000 {
        let key = (random.random::<f64>().powi(3) * 40_000.0) as u64;
        if step % 50 == 0 {
            cache.invalidate(&key);
        } else {
            cache.get_or_insert_with(key, || 4 * KIB + key % 1000);
        }
    }
}

fn weighed(mib: u64, policy: Policy) -> bellows_cache::CacheBuilder<u64, u64> {
    Cache::builder().max_size(mib * MIB).policy(policy)
}

#[test]
fn a_simulation_matches_a_real_cache_of_its_size_and_policy() {
    let build = |mib, policy| {
        weighed(mib, policy)
            .shard_bits(0)
            .charge_metadata(false)
            .weigher(|_, n| *n)
            .build()
            .unwrap()
    };
    let live = build(8, Policy::Clock);
    let cases = [2, 40].into_iter().flat_map(|mib| POLICIES.map(|policy| (mib, policy)));
    let attach = |(mib, policy)| {
        SimCache::builder().max_size(mib * MIB).policy(policy).shard_bits(0).attach(&live)
    };
    let simulations: Vec<_> = cases.clone().map(|case| attach(case).unwrap()).collect();
    workload(&live);
    for ((mib, policy), simulation) in cases.zip(simulations) {
        let real = build(mib, policy);
        workload(&real);
        // Ghosts and tuning go by hashes, whose seeds differ.
        let tolerance = if policy == Policy::Adaptive { 1500 } else { 0 };
        assert!(simulation.hits().abs_diff(real.stats().hits) <= tolerance, "{mib} MiB, {policy}");
        assert_eq!(simulation.hits() + simulation.misses(), 147_000);
    }
}

#[test]
fn a_sharded_or_sampled_simulation_is_close_and_takes_under_two_percent() {
    let [live, real] =
        [1, 64].map(|mib| weighed(mib, Policy::Slru).weigher(|_, n| *n).build().unwrap());
    let (whole, bytes) = held_by(|| {
        let whole = SimCache::builder().max_size(64 * MIB).attach(&live).unwrap();
        workload(&live);
        whole
    });
    workload(&real);
    assert!(whole.hits().abs_diff(real.stats().hits) < 500 && bytes < 64 * MIB / 50, "{bytes}");
    let sampled = SimCache::builder().max_size(64 * MIB).sample_ratio(0.25).attach(&live).unwrap();
    whole.reset_counts();
    workload(&live);
    assert!(sampled.misses().abs_diff(real.stats().misses / 4) < real.stats().misses / 40);
    assert_eq!(whole.hits() + whole.misses(), 147_000);
}

#[test]
fn block_and_page_caches_can_be_simulated() {
    let larger = || SimCache::builder().max_size(64 * MIB);
    let blocks = BlockCache::builder().max_size(20 * KIB).build().unwrap();
    let simulation = larger().attach(&blocks).unwrap();
    for offset in (0..100).chain(0..100) {
        let (key, load) = (BlockKey::new(FileId::new(0, 0), offset), || Ok::<_, ()>(vec![0; 4096]));
        blocks.get_or_load(key, BlockKind::Data, ReadOptions::new(), load).unwrap();
    }
    assert_eq!((simulation.hits(), simulation.misses()), (100, 100));
    assert!(larger().attach(&BlockCache::disabled()).is_err());

    let file = tempfile::NamedTempFile::new().unwrap();
    file.as_file().set_len(400 * KIB).unwrap();
    let pages = PageCache::builder()
        .max_size(20 * KIB)
        .block_size(4 * KIB)
        .lookahead_blocks(1)
        .build()
        .unwrap();
    let simulation = larger().attach(&pages).unwrap();
    (0..2).for_each(|_| _ = pages.open(&file).unwrap().read_bytes(0..u64::MAX).unwrap());
    assert_eq!((simulation.hits(), simulation.misses(), pages.stats().hits), (100, 100, 0));
}

#[test]
fn a_curve_predicts_other_sizes_in_under_a_mebibyte_and_forgets() {
    for policy in [Policy::Lru, Policy::Adaptive] {
        let clock = ManualClock::new();
        let live = weighed(8, policy).miss_ratio_curve(Duration::from_secs(1)).clock(clock.clone());
        let live = live.weigher(|_, n| *n).build().unwrap();
        assert_eq!(live.miss_ratio_curve(), None);
        assert!(held_by(|| workload(&live)).1 < MIB + live.len() as u64 * 150);
        let curve = live.miss_ratio_curve().unwrap();
        let (smallest, largest) = (curve.points()[0].0, curve.points().last().unwrap().0);
        assert!(smallest <= MIB / 2 && largest >= 64 * MIB);
        for mib in [1, 8, 50] {
            let real = weighed(mib, policy).weigher(|_, n| *n).build().unwrap();
            workload(&real);
            let error = curve.miss_ratio(mib * MIB) - (1.0 - real.stats().hit_ratio());
            assert!(error.abs() < 0.06, "{policy} at {mib} MiB: {error}");
        }

        for _ in 0..10 {
            (0..30_000).for_each(|n| _ = live.get_or_insert_with(n % 300 + (1 << 20), || 4 * KIB));
            clock.advance(Duration::from_secs(1));
        }
        assert!(live.miss_ratio_curve().unwrap().miss_ratio(4 * MIB) < 0.03);
    }
}
