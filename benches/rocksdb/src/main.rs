//! The block cache and pinned lookups, beside RocksDB's `LRUCache` and `HyperClockCache`.

mod peer;

use std::hint::black_box;
use std::sync::Barrier;
use std::time::Instant;

use bellows_cache::block::{BlockCache, BlockKey, BlockKind, FileId, ReadOptions};
use bellows_cache::{Allocator, Cache, Priority};
use bytes::Bytes;
use peer::RocksDb;
use rand::distr::weighted::WeightedIndex;
use rand::{Rng, SeedableRng, rngs::SmallRng};

#[global_allocator]
static ALLOC: Allocator = Allocator::new();

const BLOCK: usize = 4096;
const READS: usize = 300_000;
const ROUNDS: usize = 31;

/// It reads the blocks at the given offsets, and returns the number of misses.
type Contender = Box<dyn Fn(&[u64]) -> usize + Sync>;

fn load_block() -> Vec<u8> {
    black_box(vec![1; BLOCK])
}

fn key(file: u64, offset: u64) -> BlockKey {
    BlockKey::new(FileId::new(0, file), offset)
}

fn contenders(capacity: usize) -> [Contender; 4] {
    let blocks = BlockCache::builder().max_size(capacity as u64).build().unwrap();
    let get_or_load = move |offsets: &[u64]| {
        let mut misses = 0;
        for &offset in offsets {
            let load = || Ok::<_, ()>(load_block()).inspect(|_| misses += 1);
            let block =
                blocks.get_or_load(key(1, offset), BlockKind::Data, ReadOptions::new(), load);
            black_box(block.unwrap().as_ptr());
        }
        misses
    };
    let plain = Cache::<BlockKey, Bytes>::builder().max_size(capacity as u64).build().unwrap();
    let get_pinned = move |offsets: &[u64]| {
        let mut misses = 0;
        for key in offsets.iter().map(|&offset| key(1, offset)) {
            let block = plain.get_pinned(&key).unwrap_or_else(|| {
                misses += 1;
                plain.insert_pinned(key, load_block().into()).unwrap()
            });
            black_box(block.as_ptr());
        }
        misses
    };
    let [lru, hyper_clock] = [false, true].map(|is_hyper_clock| {
        let cache = RocksDb::new(is_hyper_clock, capacity);
        Box::new(move |offsets: &[u64]| cache.read(offsets)) as Contender
    });
    [Box::new(get_or_load), Box::new(get_pinned), lru, hyper_clock]
}

/// Millions of reads a second, and the percentage that hit.
fn time(read: &Contender, streams: &[Vec<u64>]) -> [f64; 2] {
    let start = &Barrier::new(streams.len());
    let run = |offsets: &[u64]| (start.wait(), Instant::now(), read(offsets), Instant::now());
    // The first stream is read here, so that with one thread all contenders get the same core.
    let runs: Vec<_> = std::thread::scope(|scope| {
        let others = Vec::from_iter(streams[1..].iter().map(|own| scope.spawn(|| run(own))));
        let first = run(&streams[0]);
        others.into_iter().map(|thread| thread.join().unwrap()).chain([first]).collect()
    });
    let (first, last) = (runs.iter().map(|run| run.1).min(), runs.iter().map(|run| run.3).max());
    let (reads, misses) =
        ((READS * runs.len()) as f64, runs.iter().map(|run| run.2).sum::<usize>());
    [
        reads / (last.unwrap() - first.unwrap()).as_secs_f64() / 1e6,
        100.0 - misses as f64 * 100.0 / reads,
    ]
}

fn median(figures: impl Iterator<Item = f64>) -> f64 {
    let mut figures = Vec::from_iter(figures);
    figures.sort_by(f64::total_cmp);
    figures[figures.len() / 2]
}

fn compare(work: &str, blocks: usize, room: usize, threads: usize) {
    let (contenders, mut random) = (contenders(room * BLOCK), SmallRng::seed_from_u64(0));
    let zipf = WeightedIndex::new((1..=blocks).map(|rank| (rank as f64).powf(-0.99))).unwrap();
    let all = Vec::from_iter((1..=blocks).map(|rank| (rank * BLOCK) as u64));
    // Scattered, so that no cache has the hot blocks side by side for having got them first.
    let scattered = Vec::from_iter((0..blocks).map(|n| all[n * 611_953 % blocks]));
    contenders.iter().for_each(|read| _ = read(&scattered));
    let mut round = |number: usize| {
        let mut stream = |_| (0..READS).map(|_| all[random.sample(&zipf)]).collect();
        let streams = Vec::from_iter((0..threads).map(&mut stream));
        // Each goes first in turn, since what ran before decides what the processor has cached.
        let mut figures = [[0.0; 2]; 4];
        for turn in (number..).take(figures.len()).map(|turn| turn % contenders.len()) {
            figures[turn] = time(&contenders[turn], &streams);
        }
        figures
    };
    let rounds = Vec::from_iter((0..=ROUNDS).map(&mut round)).split_off(1);
    print!("| {work}, {threads} |");
    for contender in 0..contenders.len() {
        let [speed, hits] =
            [0, 1].map(|of| median(rounds.iter().map(|round| round[contender][of])));
        print!(" {speed:.1} ({hits:.0}%) |");
    }
    let lead = |own: usize| median(rounds.iter().map(|r| r[own][0] / r[2][0].max(r[3][0])));
    println!(" {:.2}× | {:.2}× |", lead(0), lead(1));
}

/// The microseconds that it takes to remove a file of 100 blocks from a cache of `others` more.
fn remove_file(others: u64) -> f64 {
    let cache = BlockCache::builder().max_size(1 << 32).build().unwrap();
    let insert = |key| _ = cache.insert(key, BlockKind::Data, vec![0; 64], Priority::Low);
    (0..others).for_each(|offset| insert(key(100 + offset / 1000, offset)));
    median((0..ROUNDS as u64).map(|file| {
        (0..100).for_each(|offset| insert(key(file, offset)));
        let start = Instant::now();
        cache.remove_file(key(file, 0).file);
        start.elapsed().as_secs_f64() * 1e6
    }))
}

fn main() {
    println!(
        "| Work, threads | get_or_load | get_pinned | LRUCache | HyperClockCache | Lead of get_or_load | Of get_pinned |"
    );
    println!("|---|--:|--:|--:|--:|--:|--:|");
    for (work, blocks, room) in [("All hits", 32_768, 49_152), ("A tenth fits", 131_072, 13_107)] {
        (1..=2).for_each(|threads| compare(work, blocks, room, threads));
    }
    let [small, large] = [10_000, 1_000_000].map(remove_file);
    println!(
        "\nremove_file of 100 blocks: {small:.0} µs among 10,000, and {large:.0} µs among a million"
    );
}
