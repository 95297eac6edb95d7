//! The shortcuts for usual inserts must leave no trace that the general path would not.

use std::hash::{BuildHasherDefault, DefaultHasher};
use std::sync::{Arc, Mutex};

use rand::{Rng, SeedableRng, rngs::SmallRng};

use crate::cache::engine::write;
use crate::{Admission, Cache, InsertOptions, Policy, Priority, RemovalCause};

type Value = Box<[u32]>;
type Seeded = Cache<u32, Value, BuildHasherDefault<DefaultHasher>>;
type Heard = Arc<Mutex<Vec<(u32, Value, RemovalCause)>>>;

fn listening(policy: Policy) -> (Seeded, Heard) {
    let heard = Heard::default();
    let log = Arc::clone(&heard);
    let cache = Cache::<u32, Value>::builder().max_entries(600).shard_bits(1).policy(policy);
    let cache =
        cache.hasher(BuildHasherDefault::new()).eviction_listener(move |key, value, cause| {
            log.lock().unwrap().push((*key, value.clone(), cause));
        });
    (cache.build().unwrap(), heard)
}

fn store(cache: &Seeded, key: u32, value: Value, options: InsertOptions) -> Admission {
    let core = &cache.core;
    let mut incoming = write::incoming(core, key, value, options);
    let index = core.shard_of(incoming.hash);
    core.change(index, |shard, gone| write::store(shard, &mut incoming, gone))
}

#[test]
fn an_insert_evicts_replaces_and_counts_as_the_general_path_does() {
    for policy in [Policy::Adaptive, Policy::Clock, Policy::Lru, Policy::Slru] {
        let mut random = SmallRng::seed_from_u64(1);
        let (quick, heard) = listening(policy);
        let (general, expected) = listening(policy);
        let mut overwrites = 0;
        for serial in 0..40_000 {
            let key = random.random_range(0..50) * random.random_range(0..50);
            if random.random_ratio(1, 3) {
                assert_eq!(quick.get(&key), general.get(&key));
                continue;
            }
            let value = Value::from(vec![serial; if random.random_ratio(1, 10) { 9 } else { 1 }]);
            let priority =
                if random.random_ratio(1, 10) { Priority::Bottom } else { Priority::Low };
            let options = InsertOptions::new().priority(priority);
            let admission = quick.insert_with(key, value.clone(), options);
            assert_eq!(admission, store(&general, key, value, options));
            let [heard, expected] = [&heard, &expected].map(|log| log.lock().unwrap().split_off(0));
            assert_eq!(heard, expected, "{policy}, at {serial}");
            let index = quick.core.shard_of(quick.core.hash(&key));
            overwrites +=
                u32::from(quick.core.inspect(index, |shard| shard.counters.was_overwrite));
        }
        assert_eq!(quick.stats(), general.stats());
        assert!(quick.stats().evictions.capacity > 1000);
        assert_eq!(overwrites > 5000, !policy.reorders_on_hit(), "{policy}: {overwrites}");
        quick.check_invariants();
    }
}
