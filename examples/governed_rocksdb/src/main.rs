//! Governs RocksDB's own block cache, on a database that is larger than the memory limit.
//!
//! While one thread reads and checks values, another takes 55% of the limit. With `--features
//! c_malloc`, RocksDB allocates from jemalloc, and more of its cache survives that.

#[path = "../../common/kernel.rs"]
#[expect(dead_code, reason = "only the peak is judged")]
mod kernel;
mod rocksdb;

use std::error::Error;
use std::hint::black_box;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use bellows_cache::{Allocator, Elastic, Governor};
use rand::{Rng, SeedableRng, rngs::SmallRng};
use rocksdb::{Cache, Database};

#[global_allocator]
static ALLOC: Allocator = Allocator::new();

const LIMIT: u64 = 384 << 20;
const VALUE_BYTES: usize = 1000;
/// RocksDB's default. An argument gives another.
const BLOCK_KIB: usize = 4;
const KEYS: u64 = 600_000;
/// Enough to touch several times as many blocks as fit.
const WARMING_READS: usize = 400_000;

/// All that the governor needs to know of RocksDB.
struct BlockCache(Cache);

impl Elastic for BlockCache {
    fn name(&self) -> &str {
        "rocksdb"
    }

    fn usage(&self) -> u64 {
        self.0.get_usage() as u64
    }

    fn pinned_usage(&self) -> u64 {
        self.0.get_pinned_usage() as u64
    }

    fn min_size(&self) -> u64 {
        8 << 20
    }

    fn resize(&self, capacity: u64) {
        self.0.set_capacity(capacity as usize);
    }
}

fn value_of(key: u64) -> Vec<u8> {
    key.to_le_bytes().repeat(VALUE_BYTES / 8)
}

fn read_and_check(database: &Database, random: &mut SmallRng) {
    let key = random.random_range(0..KEYS);
    assert_eq!(database.get(&key.to_be_bytes()), Ok(Some(value_of(key))));
}

fn burst() -> (Vec<Vec<u8>>, Duration) {
    let start = Instant::now();
    (black_box((0..(LIMIT >> 20) * 55 / 100).map(|_| vec![1; 1 << 20]).collect()), start.elapsed())
}

fn main() -> Result<(), Box<dyn Error>> {
    let block_bytes = std::env::args().nth(1).map_or(Ok(BLOCK_KIB), |kib| kib.parse())? << 10;
    let governor = Governor::builder().limit(LIMIT).start()?;
    let alone = burst().1;
    let cache = Arc::new(BlockCache(Cache::new_lru_cache(LIMIT as usize)));
    let _registration = governor.register(cache.clone())?;

    let folder = tempfile::tempdir()?;
    let database = Database::open(folder.path(), &cache.0, block_bytes)?;
    (0..KEYS).try_for_each(|key| database.put(&key.to_be_bytes(), &value_of(key)))?;
    // Opening it again writes the memtable out, so that every read goes through the cache.
    drop(database);
    let database = Database::open(folder.path(), &cache.0, block_bytes)?;

    let (mut random, is_done) = (SmallRng::seed_from_u64(0), AtomicBool::new(false));
    (0..WARMING_READS).for_each(|_| read_and_check(&database, &mut random));
    let warm = cache.usage();
    let (squeezed, time) = std::thread::scope(|scope| {
        scope.spawn(|| {
            while !is_done.load(Relaxed) {
                read_and_check(&database, &mut random);
            }
        });
        let (_taken, time) = burst();
        std::thread::sleep(Duration::from_secs(1));
        is_done.store(true, Relaxed);
        (cache.usage(), time)
    });

    let (peak, share) = (kernel::peak_rss(), |bytes: u64| bytes * 100 / LIMIT);
    println!(
        "the cache held {}% of the limit, and {}% beside the burst",
        share(warm),
        share(squeezed)
    );
    println!("the burst took {:.1} times as long as with no cache", time.div_duration_f64(alone));
    println!("the peak RSS was {}% of the limit", share(peak));
    governor.snapshot().warnings.iter().for_each(|warning| println!("warning: {warning}"));
    assert!(peak < LIMIT && share(warm) >= 70);
    Ok(())
}
