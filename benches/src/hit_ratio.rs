//! Hit ratios on the public traces.

use bellows_cache::{Cache, Policy};

use crate::Options;
use crate::harness::{heading, row};
use crate::peers::{Bellows, Peer, Quick};
use crate::trace::Request;
use crate::traces::{self, NAMES};

const PERCENTS: [u64; 3] = [2, 10, 30];

fn hits(cache: impl Peer<u64, u64>, trace: &[Request]) -> f64 {
    let misses =
        trace.iter().filter(|r| cache.get(&r.key).is_none()).inspect(|r| cache.insert(r.key, 0));
    100.0 - misses.count() as f64 * 100.0 / trace.len() as f64
}

#[derive(Clone)]
struct ByValue;

impl quick_cache::Weighter<u64, u64> for ByValue {
    fn weight(&self, _: &u64, bytes: &u64) -> u64 {
        *bytes
    }
}

pub fn run(options: &Options) {
    heading(
        "Hits in percent: bellows / quick_cache / exact LRU",
        &["Trace", "2% of the keys", "10%", "30%"],
    );
    let mut all = Vec::new();
    for name in NAMES.into_iter().filter(|name| options.wants(name)) {
        let trace = options.trace(name);
        let keys = traces::sizes_by_key(&trace, 1).len();
        let cell = |percent: u64| {
            let entries = (keys * percent as usize / 100).max(50);
            let lru =
                Cache::builder().max_entries(entries).policy(Policy::Lru).shard_bits(0).build();
            let ours = hits(Bellows::with_room_for(entries), &trace);
            let (quick, lru) =
                (hits(Quick::with_room_for(entries), &trace), hits(lru.unwrap(), &trace));
            all.push((ours - quick, ours - lru));
            format!("{ours:.1} / {quick:.1} / {lru:.1}")
        };
        row(name, PERCENTS.map(cell));
    }
    let mean = all.iter().map(|(lead, _)| lead).sum::<f64>() / all.len() as f64;
    let worst = all.iter().map(|(_, lead)| *lead).fold(f64::MAX, f64::min);
    println!("\nMean against quick_cache: {mean:+.2} points. Worst case against LRU: {worst:+.2}.");

    let trace = options.trace("chat");
    let entries = traces::sizes_by_key(&trace, 1).len() * 12 / 100;
    let lru = Cache::builder().max_entries(entries).policy(Policy::Lru).shard_bits(0).build();
    let (ours, lru) = (hits(Bellows::with_room_for(entries), &trace), hits(lru.unwrap(), &trace));
    println!("On chat, with room for 12% of the keys: {ours:.1} against LRU's {lru:.1}.");

    heading(
        "Byte hits in percent: bellows / quick_cache / exact LRU",
        &["Trace", "2% of the bytes", "10%", "30%"],
    );
    for name in ["cloudphysics-io", "nasa-http"] {
        let trace = options.trace(name);
        let cell = |percent: u64| {
            let size = traces::footprint(&trace, 0) * percent / 100;
            let ours = || {
                Cache::builder().max_size(size).charge_metadata(false).weigher(|_, bytes| *bytes)
            };
            let [ours, lru] =
                [ours(), ours().policy(Policy::Lru).shard_bits(0)].map(|b| b.build().unwrap());

            // One shard, or it would refuse the larger objects.
            let mut quick = quick_cache::unsync::Cache::with_weighter(size, ByValue);
            let mut in_quick =
                |key, size| quick.get(&key).is_some() || (quick.insert(key, size), false).1;
            let mut bytes = [0; 4];
            for (key, size) in trace.iter().map(|request| (request.key, request.size.unwrap())) {
                let hit = [
                    traces::request(&ours, key, size),
                    in_quick(key, size),
                    traces::request(&lru, key, size),
                    true,
                ];
                bytes.iter_mut().zip(hit).for_each(|(bytes, hit)| *bytes += size * u64::from(hit));
            }
            [0, 1, 2]
                .map(|cache| format!("{:.1}", bytes[cache] as f64 * 100.0 / bytes[3] as f64))
                .join(" / ")
        };
        row(name, PERCENTS.map(cell));
    }
}
