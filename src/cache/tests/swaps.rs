//! The shortcuts for usual inserts must evict, count and publish as the general path does.

use std::hash::{BuildHasherDefault, DefaultHasher};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use rand::{Rng, SeedableRng, rngs::SmallRng};

use crate::cache::engine::write;
use crate::cache::shard::table::Table;
use crate::{Admission, Cache, InsertOptions, ManualClock, Policy, Priority, RemovalCause};

const SECOND: Duration = Duration::from_secs(1);

/// It takes `PAD` more bytes in the table.
type Value<const PAD: usize> = (Box<[u32]>, [u8; PAD]);
type Seeded<V> = Cache<u32, V, BuildHasherDefault<DefaultHasher>>;
type Heard<V> = Arc<Mutex<Vec<(u32, V, RemovalCause)>>>;

fn listening<const PAD: usize>(
    policy: Policy,
    by_count: bool,
    clock: &ManualClock,
) -> (Seeded<Value<PAD>>, Heard<Value<PAD>>) {
    let heard = Heard::default();
    let log = Arc::clone(&heard);
    let cache =
        Cache::<u32, Value<PAD>>::builder().shard_bits(1).policy(policy).clock(clock.clone());
    let cache =
        if by_count { cache.max_entries(600) } else { cache.max_size(60_000 + 600 * PAD as u64) };
    let cache =
        cache.hasher(BuildHasherDefault::new()).eviction_listener(move |key, value, cause| {
            log.lock().unwrap().push((*key, value.clone(), cause));
        });
    (cache.build().unwrap(), heard)
}

fn store<V>(cache: &Seeded<V>, key: u32, value: V, options: InsertOptions) -> Admission {
    let core = &cache.core;
    let mut incoming = write::incoming(core, key, value, options);
    let index = core.shard_of(incoming.hash);
    core.change(index, |shard, gone| write::store(shard, &mut incoming, gone))
}

#[test]
fn an_insert_evicts_replaces_and_counts_as_the_general_path_does() {
    compare_paths::<0>();
}

#[test]
fn an_insert_of_a_boxed_entry_does_as_the_general_path_does() {
    const { assert!(Table::<(u32, Value<128>)>::BOXED) };
    compare_paths::<128>();
}

fn compare_paths<const PAD: usize>() {
    let policies = [Policy::Adaptive, Policy::Clock, Policy::Lru, Policy::Slru];
    let cases = policies.into_iter().flat_map(|policy| [(policy, true), (policy, false)]);
    // Under a bound on bytes, the race sizes its sample by the cache's usage. The general path reads
    // that before it has settled, so the samples differ a little, and in time the leaders do.
    for (policy, by_count) in cases.filter(|&case| case != (Policy::Adaptive, false)) {
        let mut random = SmallRng::seed_from_u64(1);
        let clock = ManualClock::new();
        let (quick, heard) = listening::<PAD>(policy, by_count, &clock);
        let (general, expected) = listening::<PAD>(policy, by_count, &clock);
        let mut overwrites = 0;
        for serial in 0..40_000 {
            clock.advance(SECOND);
            let key = random.random_range(0..50) * random.random_range(0..50);
            if random.random_ratio(1, 3) {
                // Which lookups reclaim depends on a count that the two caches share.
                assert_eq!(quick.remove_expired(), general.remove_expired());
                assert_eq!(quick.get(&key), general.get(&key));
                continue;
            }
            // The first values own nothing, so the tables start with no array of charges.
            let lengths = if serial < 4000 { [0; 8] } else { [4, 4, 4, 4, 0, 9, 20, 50] };
            let value = (vec![serial; lengths[random.random_range(0..8)]].into(), [0; PAD]);
            let priority =
                if random.random_ratio(1, 10) { Priority::Bottom } else { Priority::Low };
            let options = InsertOptions::new().priority(priority);
            // The first half have no deadlines, and later most entries are evicted before theirs.
            let options = match random.random_range(0..10) {
                _ if serial < 20_000 => options,
                0 => options,
                1 => options.keep_deadline(),
                _ => options.time_to_live(random.random_range(1..10_000) * SECOND),
            };
            let admission = quick.insert_with(key, value.clone(), options);
            assert_eq!(admission, store(&general, key, value, options));
            let [heard, expected] = [&heard, &expected].map(|log| log.lock().unwrap().split_off(0));
            assert_eq!(heard, expected, "{policy}, at {serial}");
            let index = quick.core.shard_of(quick.core.hash(&key));
            assert_eq!(quick.core.size_hint(index), general.core.size_hint(index));
            assert_eq!(quick.usage(), general.usage());
            assert_eq!(quick.remaining_lifetime(&key), general.remaining_lifetime(&key));
            overwrites +=
                u32::from(quick.core.inspect(index, |shard| shard.counters.was_overwrite));
        }
        assert_eq!(quick.stats(), general.stats());
        assert!(quick.stats().evictions.capacity > 1000 && quick.stats().evictions.expired > 100);
        assert_eq!(overwrites > 5000, !policy.reorders_on_hit(), "{policy}: {overwrites}");
        quick.check_invariants();
    }
}

#[test]
fn other_shards_learn_that_a_large_value_on_probation_has_become_small() {
    let cache = Cache::<u32, u64>::builder().max_size(1000).charge_metadata(false).shard_bits(1);
    let cache = cache.weigher(|_, bytes| *bytes).build().unwrap();
    (0..100).for_each(|key| _ = cache.insert(key, 100));
    cache.insert(100, 500);
    let on_probation = || cache.core.probation_hint(cache.shard_index(&100)).weight;
    let before = on_probation();
    cache.insert(100, 10);
    assert_eq!(before - on_probation(), 490);
}

#[test]
fn a_victim_that_has_just_regained_the_high_pool_is_not_left_in_its_total() {
    let cache = Cache::<u32, u32>::builder().max_entries(200).shard_bits(0).policy(Policy::Clock);
    // The pool has room for no entry, so all of them spill.
    let cache = cache.high_pri_pool_ratio(0.001).build().unwrap();
    for key in 0..200 {
        cache.insert_with(key, key, InsertOptions::new().priority(Priority::High));
        cache.get(&key);
    }
    cache.insert(200, 200);
    assert_eq!(cache.stats().evictions.capacity, 1);
    cache.check_invariants();
}

#[test]
fn an_entry_of_no_bytes_is_refused_where_no_byte_is_left_for_entries() {
    for entries in [1, 200] {
        let cache = Cache::<u32, u32>::builder().max_entries(200).max_size(1000).shard_bits(0);
        let cache = cache.charge_metadata(false).build().unwrap();
        (0..entries).for_each(|key| _ = cache.insert(key, key));
        let charge = cache.charge(1000).unwrap();
        assert_eq!(cache.insert(1000, 0), Admission::NoRoom);
        drop(charge);
        cache.set_max_size(0).unwrap();
        assert_eq!(cache.insert(1000, 0), Admission::TooLarge);
    }
}
