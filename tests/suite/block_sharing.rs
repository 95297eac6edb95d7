//! The block cache between threads, and between files.

use std::collections::HashSet;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Barrier, Mutex};
use std::thread;

use bellows_cache::block::BlockKind::{Data, Index};
use bellows_cache::block::{BlockCache, BlockKey, FileId, ReadOptions, SecondTier, TableOptions};
use bellows_cache::{Cache, InsertOptions, Priority};
use bytes::Bytes;

use crate::common::MIB;

fn key(file: u64, offset: u64) -> BlockKey {
    BlockKey::new(FileId::new(0, file), offset)
}

fn block() -> Result<Vec<u8>, ()> {
    Ok(vec![0; 4096])
}

#[test]
fn remove_file_takes_all_of_that_file_and_nothing_else() {
    let cache = BlockCache::builder().max_size(16 * MIB).shard_bits(1).build().unwrap();
    let own = cache.primary().unwrap();
    let pinned = cache.insert(key(0, u64::MAX), Data, block().unwrap(), Priority::Low);
    for offset in 0..20_000 {
        let file = if offset % 2 == 0 { 0 } else { offset % 500 };
        match offset % 3 {
            0 => _ = own.insert(key(file, offset), block().unwrap().into()),
            _ => drop(cache.get_or_load(key(file, offset), Data, ReadOptions::new(), block)),
        }
    }
    let keys = || HashSet::<_>::from_iter(own.iter().map(|(key, _)| key));
    for file in [7, 0, 499, 1000].map(|file| FileId::new(0, file)) {
        let mut expected = keys();
        expected.retain(|key| key.file != file);
        cache.remove_file(file);
        assert_eq!(keys(), expected);
    }
    assert_eq!(pinned.len(), 4096);

    let removed_meanwhile = || (cache.remove_file(key(9, 0).file), block()).1;
    let loaded = cache.get_or_load(key(9, 0), Data, ReadOptions::new(), removed_meanwhile);
    assert!(!loaded.unwrap().is_cached());
}

#[derive(Clone, Default)]
struct Arrivals(Arc<Mutex<HashSet<BlockKey>>>);

impl SecondTier for Arrivals {
    fn insert(&self, key: BlockKey, _: &Bytes) {
        self.0.lock().unwrap().insert(key);
    }

    fn get(&self, _: BlockKey) -> Option<Bytes> {
        None
    }

    fn remove(&self, _: BlockKey) {}

    fn remove_file(&self, _: FileId) {}
}

#[test]
fn blocks_that_another_thread_displaces_reach_the_second_tier() {
    let arrivals = Arrivals::default();
    let cache = BlockCache::builder().second_tier(arrivals.clone()).build().unwrap();
    (0..1000).for_each(|n| _ = cache.insert(key(0, n), Data, block().unwrap(), Priority::Low));
    let own = cache.primary().unwrap().clone();
    let _charge = thread::spawn(move || own.charge(8 * MIB)).join().unwrap();
    assert_eq!(arrivals.0.lock().unwrap().len(), 1000);
}

#[test]
fn get_does_not_wait_for_a_load() {
    for builder in [BlockCache::builder(), BlockCache::builder().second_tier(Arrivals::default())] {
        let cache = builder.build().unwrap();
        let get = || cache.get(key(0, 0), Data, ReadOptions::new());
        let load = || {
            assert!(thread::scope(|scope| scope.spawn(get).join().unwrap()).is_none());
            block()
        };
        assert!(cache.get_or_load(key(0, 0), Data, ReadOptions::new(), load).unwrap().is_cached());
    }
}

#[test]
fn readers_of_an_index_outside_the_cache_load_it_once() {
    let (cache, loads, start) = (BlockCache::disabled(), AtomicU64::new(0), Barrier::new(8));
    let table = cache.open_table(FileId::unique(), 1, TableOptions::new());
    let load = || {
        (0..100).for_each(|_| thread::yield_now());
        (loads.fetch_add(1, Relaxed), block()).1
    };
    let read = || {
        for offset in 0..100 {
            start.wait();
            assert_eq!(table.read(Index, offset, ReadOptions::new(), load).unwrap().len(), 4096);
        }
    };
    thread::scope(|scope| (0..8).for_each(|_| _ = scope.spawn(read)));
    assert_eq!(loads.into_inner(), 100);
    table.read(Data, 100, ReadOptions::new(), block).unwrap();
    assert_eq!((cache.stats().data.misses, cache.stats().total.add_failures), (1, 0));
}

#[test]
fn a_spilled_entry_of_high_priority_regains_its_pool_on_a_hit() {
    for policy in crate::common::POLICIES {
        let cache = Cache::<u64, ()>::builder().max_entries(100).high_pri_pool_ratio(0.1);
        let cache = cache.policy(policy).build().unwrap();
        let high = InsertOptions::new().priority(Priority::High);
        (0..11).for_each(|key| _ = cache.insert_with(key, (), high));
        (0..2).for_each(|_| _ = cache.get(&0));
        // Keys that are used as well, so that no policy keeps it for that hit alone.
        (100..5000).for_each(|key| _ = (cache.insert(key, ()), cache.get(&key), cache.get(&key)));
        assert!(cache.contains_key(&0) && !cache.contains_key(&1), "{policy}");
    }
}

#[test]
fn a_block_that_takes_a_victims_place_is_found_under_its_own_key_and_file() {
    let cache = BlockCache::builder().max_size(2 * MIB).build().unwrap();
    let contents = |offset: u64| offset.to_le_bytes().repeat(512);
    let keys = (0..10_000).map(|offset| key(offset % 3, offset));
    for key in keys.clone() {
        let load = || Ok::<_, ()>(contents(key.offset));
        assert!(cache.get_or_load(key, Data, ReadOptions::new(), load).unwrap().is_cached());
    }
    cache.remove_file(FileId::new(0, 1));
    let left = keys.filter_map(|key| Some((key, cache.get(key, Data, ReadOptions::new())?)));
    let left = Vec::from_iter(left);
    assert!(left.len() > 250 && left.len() == cache.primary().unwrap().len());
    assert!(left.iter().all(|(key, block)| key.offset % 3 != 1 && **block == contents(key.offset)));
}
