//! A two-level tree of sorted table files, read through the block cache with its options on and
//! off. Every value is checked.

mod format;
mod reader;

use std::error::Error;
use std::fs::File;
use std::io::{self, BufWriter};
use std::path::PathBuf;

use bellows_cache::block::{BlockCache, FileId, ReadOptions, TableOptions};
use rand::{Rng, SeedableRng, rngs::SmallRng};
use reader::Table;

const KEYS: u64 = 200_000;
const CACHE_SIZE: u64 = 2 << 20;

/// A table's level, and the keys in it. Level 0 overwrites some of level 1, and comes first.
type Layout = (usize, fn(u64) -> bool);
const TABLES: [Layout; 4] = [
    (0, |key| key % 70 == 0),
    (0, |key| key % 30 == 0),
    (1, |key| key % 2 == 0 && key < KEYS / 2),
    (1, |key| key % 2 == 0 && key >= KEYS / 2),
];

fn value(table: usize, key: u64) -> Vec<u8> {
    format!("table {table}, key {key};").repeat(1 + key as usize % 9).into_bytes()
}

fn main() -> Result<(), Box<dyn Error>> {
    let folder = tempfile::tempdir()?;
    let paths: Vec<_> =
        (0..TABLES.len()).map(|n| folder.path().join(format!("{n}.table"))).collect();
    for (table, (_, holds)) in TABLES.iter().enumerate() {
        let rows: Vec<_> =
            (0..KEYS).filter(|&key| holds(key)).map(|k| (k, value(table, k))).collect();
        format::write(BufWriter::new(File::create(&paths[table])?), &rows)?;
    }

    let cached = TableOptions::new().cache_index_and_filter_blocks(true);
    let plain = cached
        .cache_index_and_filter_blocks_with_high_priority(false)
        .pin_top_level_index_and_filter(false);
    let pinned = cached.pin_l0_filter_and_index_blocks_in_cache(true);
    println!(
        "{:38}{:>16}{:>16}{:>16}{:>9}{:>9}",
        "hits / misses", "data", "index", "filter", "outside", "pinned"
    );
    for (name, cache_is_on, options, scans_fill) in [
        ("no cache", false, TableOptions::new(), true),
        ("index and filter outside the cache", true, TableOptions::new(), true),
        ("in the cache", true, plain, true),
        ("+ high priority, top level pinned", true, cached, true),
        ("+ level 0 pinned", true, pinned, true),
        ("+ scans do not fill", true, pinned, false),
    ] {
        let cache = match cache_is_on {
            true => BlockCache::builder().max_size(CACHE_SIZE).build()?,
            false => BlockCache::disabled(),
        };
        let tables = open(&cache, &paths, options)?;
        exercise(&tables, ReadOptions::new().fill_cache(scans_fill))?;
        let stats = cache.stats();
        let [data, index, filter] = [stats.data, stats.index, stats.filter]
            .map(|kind| format!("{} / {}", kind.hits, kind.misses));
        let pinned = cache.primary().map_or(0, |primary| primary.pinned_usage());
        let [outside, pinned] =
            [stats.table_usage, pinned].map(|bytes| format!("{} KiB", bytes.div_ceil(1024)));
        println!("{name:38}{data:>16}{index:>16}{filter:>16}{outside:>9}{pinned:>9}");
    }
    println!("every value was right");
    Ok(())
}

fn open(cache: &BlockCache, paths: &[PathBuf], options: TableOptions) -> io::Result<Vec<Table>> {
    let blocks =
        |number: usize| cache.open_table(FileId::new(0, number as u64), TABLES[number].0, options);
    paths.iter().enumerate().map(|(number, path)| Table::open(path, blocks(number))).collect()
}

/// Skewed point reads, half of them for absent keys, with a scan of one table after each batch.
fn exercise(tables: &[Table], scan_options: ReadOptions) -> io::Result<()> {
    let mut random = SmallRng::seed_from_u64(1);
    for (scanned, (_, holds)) in TABLES.iter().enumerate().rev() {
        for _ in 0..2500 {
            let key = (random.random::<f64>().powi(6) * KEYS as f64) as u64;
            let found = tables.iter().find_map(|table| table.get(key).transpose()).transpose()?;
            let newest = TABLES.iter().position(|(_, holds)| holds(key));
            assert_eq!(found, newest.map(|table| value(table, key)), "key {key}");
        }
        let mut expected = (0..KEYS).filter(|&key| holds(key));
        tables[scanned].scan(scan_options, |key, found| {
            assert_eq!((Some(key), found), (expected.next(), &value(scanned, key)[..]));
        })?;
        assert_eq!(expected.next(), None);
    }
    Ok(())
}
