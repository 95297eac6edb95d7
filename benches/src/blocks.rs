//! The block cache: what a block costs, and what the compressed tier gains.

use bellows_cache::Priority;
use bellows_cache::block::{BlockCache, BlockKey, BlockKind, CompressedTier, FileId, ReadOptions};
use rand::{Rng, SeedableRng, rngs::SmallRng};

use crate::harness::{heading, in_child, report_to_parent, row};
use crate::{Options, kernel};

const BLOCK: usize = 4096;

fn key(number: u64) -> BlockKey {
    BlockKey::new(FileId::new(0, 0), number)
}

pub fn run(options: &Options) {
    if let Some(size) = &options.case {
        return report_to_parent(&[overhead(size.parse().unwrap())]);
    }
    heading("Resident bytes for each byte of block, after churn", &["Block", "RSS"]);
    for kib in [4, 16, 64] {
        let ratio = in_child(options, "blocks", &(kib << 10).to_string())[0];
        row(&format!("{kib} KiB"), [format!("{ratio:.3}×")]);
    }

    let samples: Vec<_> = (0..64).map(compressible_block).collect();
    let packed: usize = samples.iter().map(|block| lz4_flex::compress(block).len()).sum();
    let title = format!(
        "Hits on arc-oltp, blocks that compress {:.1}:1",
        (64 * BLOCK) as f64 / packed as f64
    );
    heading(&title, &["Total memory", "One tier", "Half of it compressed"]);
    let trace = options.trace("arc-oltp");
    for mib in [16, 64, 192] {
        let tier = CompressedTier::builder().max_size(mib << 19).build().unwrap();
        let single = BlockCache::builder().max_size(mib << 20);
        let tiered = BlockCache::builder().max_size(mib << 19).second_tier(tier);
        let replay = |builder: bellows_cache::block::BlockCacheBuilder| {
            let cache = builder.build().unwrap();
            for number in trace.iter().map(|request| request.key) {
                let load = || Ok::<_, ()>(samples[number as usize % samples.len()].clone());
                cache.get_or_load(key(number), BlockKind::Data, ReadOptions::new(), load).unwrap();
            }
            let total = cache.stats().total;
            format!(
                "{:.1}%",
                (total.hits + total.second_tier_hits) as f64 * 100.0 / trace.len() as f64
            )
        };
        row(&format!("{mib} MiB"), [single, tiered].map(replay));
    }
}

fn overhead(size: usize) -> f64 {
    const CAPACITY: usize = 256 << 20;
    let before = kernel::rss();
    let cache = BlockCache::builder().max_size(CAPACITY as u64).build().unwrap();
    for number in 0..3 * CAPACITY / size {
        cache.insert(key(number as u64), BlockKind::Data, vec![1; size], Priority::Low);
    }
    (kernel::rss() - before) as f64 / (cache.primary().unwrap().len() * size) as f64
}

/// Rows of 128 bytes, of which 37 are random.
fn compressible_block(seed: u64) -> Vec<u8> {
    let (mut random, mut block) = (SmallRng::seed_from_u64(seed), vec![b' '; BLOCK]);
    block.chunks_mut(128).for_each(|row| random.fill(&mut row[..37]));
    block
}
