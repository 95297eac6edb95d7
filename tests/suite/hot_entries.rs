//! What is in use stays cached, whatever its size and whichever shard it falls in.

use bellows_cache::block::{BlockCache, BlockKey, BlockKind, FileId, ReadOptions};
use bellows_cache::{Cache, Policy, Priority};

use crate::common::machine::Rig;
use crate::common::{KIB, MIB, POLICIES};

/// Each value is its own weight.
fn sized(bytes: u64, policy: Policy) -> Cache<u64, u64> {
    Cache::builder().max_size(bytes).policy(policy).weigher(|_, bytes| *bytes).build().unwrap()
}

/// How often a value of `hot` bytes is loaded, if it is read between inserts of `cold` bytes.
fn loads_of_the_hot_value(cache: &Cache<u64, u64>, hot: u64, cold: u64, reads: u64) -> usize {
    let is_load = |&key: &u64| {
        cache.insert(key, cold);
        !cache.entry(0).or_insert_with(|| hot).is_hit
    };
    (1..=reads).filter(is_load).count()
}

#[test]
fn a_hot_value_that_is_far_larger_than_its_shard_is_loaded_once() {
    for policy in POLICIES {
        let cache = sized(64 * MIB, policy);
        assert_eq!(loads_of_the_hot_value(&cache, 12 * MIB, 4 * KIB, 40_000), 1, "{policy}");
        cache.set_max_size(32 * MIB).unwrap();
        assert!(cache.contains_key(&0), "{policy}");
    }
}

#[test]
fn a_hot_value_stays_when_shards_hold_about_one_entry_each() {
    for policy in [Policy::Adaptive, Policy::Clock] {
        assert_eq!(loads_of_the_hot_value(&sized(64 * MIB, policy), MIB, MIB, 5000), 1, "{policy}");
    }
}

#[test]
fn a_large_value_that_has_gone_cold_leaves() {
    let cache = sized(64 * MIB, Policy::Clock);
    loads_of_the_hot_value(&cache, 12 * MIB, 4 * KIB, 10);
    (1..200_000).for_each(|key| _ = cache.insert(key, 4 * KIB));
    assert!(!cache.contains_key(&0));
}

#[test]
fn large_indexes_of_high_priority_outlast_any_number_of_data_misses() {
    let cache = BlockCache::builder().max_size(256 * MIB).build().unwrap();
    let read = |file, offset, kind, priority, bytes| {
        let (key, options) = (BlockKey::new(FileId::new(0, file), offset), ReadOptions::new());
        let load = || Ok::<_, ()>(vec![0; bytes as usize]);
        cache.get_or_load(key, kind, options.priority(priority), load).unwrap();
    };
    for offset in 0..200_000 {
        if offset % 50_000 < 100 {
            read(offset % 8, u64::MAX, BlockKind::Index, Priority::High, 8 * MIB);
        }
        read(0, offset, BlockKind::Data, Priority::Low, 4 * KIB);
    }
    assert_eq!(cache.stats().index.misses, 8);
}

/// The policy learns from a sample of the keys, so with some seeds it needs another round.
type FixedSeed = std::hash::BuildHasherDefault<std::hash::DefaultHasher>;

#[test]
fn a_batch_of_a_tenth_of_a_full_cache_is_all_there_within_a_few_rounds() {
    for (size, rounds) in [(100, 4), (1000, 4), (10_000, 3), (200_000, 3)] {
        let builder = Cache::builder().max_entries(size as usize).hasher(FixedSeed::default());
        let cache = builder.unweighed().build().unwrap();
        (0..size).for_each(|key| _ = cache.insert(key, ()));
        for round in 0..20 {
            let batch = size + round * size / 10..size + (round + 1) * size / 10;
            batch.clone().for_each(|key| _ = cache.insert(key, ()));
            let found = batch.filter(|key| cache.get(key).is_some()).count() as u64;
            assert!(found == size / 10 || round < rounds, "{found} in round {round} of {size}");
        }
    }
}

#[test]
fn shards_of_a_few_entries_keep_a_new_key_about_as_long_as_one_shard_does() {
    const PAUSE: u64 = 20;
    // Each cache has a seed of its own.
    for shard_bits in [0, 4, 4, 4, 4, 4, 4] {
        let cache = Cache::builder().max_entries(500).shard_bits(shard_bits).build().unwrap();
        let comes_back_to_a_hit = |key: &u64| {
            cache.insert(key + PAUSE, ());
            cache.get(key).is_some()
        };
        (0..10_000).for_each(|key| _ = comes_back_to_a_hit(&key));
        let hits = (10_000..20_000).filter(comes_back_to_a_hit).count();
        assert!(hits > 9500, "{hits} hits with {shard_bits} shard bits");
    }
}

#[test]
fn a_strict_cache_gets_room_for_a_charge_from_its_neighbours() {
    let rig = Rig::new();
    let strict = Cache::<u64, u64>::builder().governor(&rig.governor).strict_capacity_limit(true);
    let (strict, neighbour) = (strict.build().unwrap(), rig.full_cache());
    for _ in 0..10 {
        neighbour.fill();
        rig.tick();
    }
    let (before, bytes) = (neighbour.capacity_mib(), 200 * MIB);
    assert!(strict.capacity() < bytes);
    let charge = strict.charge(bytes).unwrap();
    assert!(strict.capacity() >= bytes);
    let seat = rig.ticks(50).caches.swap_remove(0);
    assert!(strict.capacity() >= bytes && seat.real_usage == charge.size(), "{seat:?}");
    assert!(neighbour.capacity_mib() < before);
    assert!(strict.charge(before * MIB).is_err());
}
