//! The block cache between threads, and between files.

use std::collections::HashSet;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::pin;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Barrier, Mutex};
use std::task::{Context, Waker};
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

#[test]
fn a_write_during_a_load_wins_and_a_write_to_another_block_does_not_disturb_it() {
    let cache = BlockCache::builder().max_size(MIB).shard_bits(0).build().unwrap();
    let own = cache.primary().unwrap();
    let read = |key, meanwhile: &dyn Fn()| {
        cache.get_or_load(key, Data, ReadOptions::new(), || (meanwhile(), block()).1).unwrap()
    };
    // In a full cache, so that writes and loads both take their shortest paths.
    (0..2000).for_each(|offset| _ = read(key(0, offset), &|| ()));
    type Write<'a> = &'a dyn Fn(BlockKey);
    let writes: [(Write<'_>, Option<u8>); 5] = [
        (&|key| cache.remove(key), None),
        (&|key| cache.remove_file(key.file), None),
        (&|key| _ = cache.insert(key, Data, vec![7; 4096], Priority::Low), Some(7)),
        (&|key| _ = own.insert(key, vec![7; 4096].into()), Some(7)),
        (&|key| _ = own.insert_pinned(key, vec![7; 4096].into()), Some(7)),
    ];
    for (offset, (write, left)) in (0..100).zip(writes.into_iter().cycle()) {
        assert!(read(key(1, offset), &|| write(key(2, offset))).is_cached());
        assert!(!read(key(3, offset), &|| write(key(3, offset))).is_cached());
        assert_eq!(own.peek(&key(3, offset)).map(|bytes| bytes[0]), left);
    }
}

#[test]
fn a_loader_may_fail_panic_or_read_other_blocks_but_not_its_own() {
    let cache = BlockCache::builder().shard_bits(0).build().unwrap();
    let read = |offset, load: &dyn Fn() -> Result<Vec<u8>, ()>| {
        cache.get_or_load(key(0, offset), Data, ReadOptions::new(), load)
    };
    let panics = |work: &dyn Fn()| catch_unwind(AssertUnwindSafe(work)).is_err();
    assert!(read(0, &|| Ok(read(1, &block)?.to_vec())).unwrap().is_cached());
    assert!(read(2, &|| Err(())).is_err());
    assert!(panics(&|| _ = read(3, &|| panic!("the disk is gone"))));
    assert!(panics(&|| _ = read(4, &|| Ok(read(4, &block)?.to_vec()))));
    assert!((2..5).all(|offset| read(offset, &block).unwrap().is_cached()));
    assert_eq!(cache.primary().unwrap().len(), 5);
}

#[test]
fn a_slow_stand_in_for_an_earlier_load_stores_nothing_in_a_later_one() {
    let cache = BlockCache::builder().build().unwrap();
    let own = cache.primary().unwrap();
    let (step, pool) = (Barrier::new(2), rayon::ThreadPoolBuilder::new().build().unwrap());
    let read = |byte: u8, meanwhile: &dyn Fn()| {
        let load = || Ok::<_, ()>((meanwhile(), vec![byte]).1);
        cache.get_or_load(key(0, 0), Data, ReadOptions::new(), load).unwrap()
    };
    // A rayon worker soon tires of waiting, and loads for itself.
    let stand_in = || {
        read(1, &|| _ = (step.wait(), step.wait()));
        step.wait();
    };
    pool.in_place_scope(|scope| {
        for byte in [1, 2] {
            read(byte, &|| {
                if byte == 1 {
                    scope.spawn(|_| stand_in());
                    step.wait();
                    return cache.remove(key(0, 0));
                }
                let ask = || {
                    let waiter = pin!(own.get_or_insert_async(key(0, 0), std::future::pending()));
                    waiter.poll(&mut Context::from_waker(Waker::noop())).is_pending()
                };
                assert!(thread::scope(|scope| scope.spawn(ask).join().unwrap()));
                _ = (step.wait(), step.wait());
            });
        }
    });
    assert_eq!(own.peek(&key(0, 0)).unwrap()[0], 2);
}
