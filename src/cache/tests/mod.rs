//! Seeded property tests: any sequence of operations against a reference model.

mod reference;

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

use self::reference::Reference;
use crate::{Admission, Cache, Policy, Weigh};

const KEYS: u16 = 200;

/// A value that says which insert made it, and weighs what it is told to.
#[derive(Clone, Copy, Debug, PartialEq)]
struct Value {
    serial: usize,
    bytes: u64,
}

impl Weigh for Value {
    fn heap_size(&self) -> u64 {
        self.bytes
    }
}

#[derive(Clone, Copy, Debug)]
enum Operation {
    Get(u16),
    Peek(u16),
    Insert(u16, u64),
    Remove(u16),
    Clear,
    SetMaxSize(u64),
    SetMaxEntries(usize),
}

fn operations() -> impl Strategy<Value = Vec<Operation>> {
    let key = || prop_oneof![0..8u16, 0..KEYS];
    let bytes = prop_oneof![4 => Just(0u64), 8 => 0..200u64, 1 => 0..30_000u64];
    let operation = prop_oneof![
        80 => key().prop_map(Operation::Get),
        10 => key().prop_map(Operation::Peek),
        120 => (key(), bytes).prop_map(|(key, bytes)| Operation::Insert(key, bytes)),
        20 => key().prop_map(Operation::Remove),
        1 => Just(Operation::Clear),
        2 => (0..30_000u64).prop_map(Operation::SetMaxSize),
        2 => (0..150usize).prop_map(Operation::SetMaxEntries),
    ];
    prop::collection::vec(operation, 0..600)
}

fn policies() -> impl Strategy<Value = Policy> {
    prop::sample::select(&[Policy::Lru, Policy::Slru, Policy::Clock, Policy::Adaptive][..])
}

/// Applies `operations` to both. An `exact` model must predict every eviction. Any other is told of
/// them, and still checks each value and that nothing left without need.
fn compare(cache: &Cache<u16, Value>, mut model: Reference, operations: Vec<Operation>) {
    for (serial, operation) in operations.into_iter().enumerate() {
        let mut may_evict = true;
        match operation {
            Operation::Get(key) => {
                let injected = cache.stats().evictions.injected;
                let found = cache.get(&key);
                if cache.stats().evictions.injected > injected {
                    assert!(model.remove(key).is_some());
                }
                assert_eq!(found, model.get(key));
                may_evict = false;
            }
            Operation::Peek(key) => {
                assert_eq!(cache.peek(&key), model.peek(key));
                may_evict = false;
            }
            Operation::Insert(key, bytes) => {
                let value = Value { serial, bytes };
                let admission = cache.insert(key, value);
                model.insert(key, value, admission == Admission::Admitted);
                assert_eq!(cache.peek(&key), admission.is_admitted().then_some(value));
                may_evict = admission.is_admitted();
            }
            Operation::Remove(key) => {
                assert_eq!(cache.remove(&key), model.remove(key));
                may_evict = false;
            }
            Operation::Clear => {
                cache.clear();
                model.clear();
                assert_eq!(cache.usage(), 0);
            }
            Operation::SetMaxSize(bytes) => {
                cache.set_max_size(bytes).unwrap();
                model.set_bounds(bytes, cache.max_entries());
            }
            Operation::SetMaxEntries(entries) => {
                cache.set_max_entries(entries);
                model.set_bounds(cache.max_size(), entries);
            }
        }
        if may_evict {
            model.learn_evictions(|key| cache.contains_key(&key));
        }
        model.assert_holds(cache.len(), |key| cache.peek(&key));
        assert!(cache.usage() <= cache.capacity() && cache.len() <= cache.max_entries());
        cache.check_invariants();
    }
    let stats = cache.stats();
    assert_eq!([stats.misses, stats.hits], model.lookups);
}

proptest! {
    #![proptest_config(Config {
        cases: 96,
        rng_seed: RngSeed::Fixed(7),
        failure_persistence: None,
        ..Config::default()
    })]

    #[test]
    fn one_shard_evicts_exactly_as_the_model(
        policy in prop::sample::select(&[Policy::Lru, Policy::Slru][..]),
        max_size in 1..20_000u64,
        max_entries in 0..150usize,
        operations in operations(),
    ) {
        let cache = Cache::builder().max_size(max_size).max_entries(max_entries).policy(policy);
        let cache = cache.shard_bits(0).charge_metadata(false).build().unwrap();
        compare(&cache, Reference::exact(policy, max_size, max_entries), operations);
    }

    #[test]
    fn any_cache_returns_only_what_was_stored_last(
        policy in policies(),
        shard_bits in 0..4u32,
        max_size in 0..40_000u64,
        injection in prop::sample::select(&[0.0, 0.2][..]),
        operations in operations(),
    ) {
        let cache = Cache::builder().max_size(max_size).policy(policy).shard_bits(shard_bits);
        let cache = cache.inject_evictions(injection, 1).build().unwrap();
        compare(&cache, Reference::following(), operations);
    }
}
