//! The lead over quick_cache, the fastest peer, across key counts and skews.

use std::hint::black_box;
use std::sync::Arc;

use bellows_cache::{Cache, Governor};

use crate::Options;
use crate::harness::{Contender, alternate, heading, lead, row, time_threads};
use crate::keys::{Zipf, key};
use crate::peers::{Bellows, Peer, Quick};
use crate::throughput::{new_numbers, preload_order, varied};
use crate::values::Row;

const OPERATIONS: usize = 300_000;
const ENTRIES: [usize; 3] = [10_000, 80_000, 400_000];
const SKEWS: [f64; 3] = [0.8, 0.95, 1.1];
/// For misses, there are this many times as many keys as fit.
const KEYS_PER_ENTRY: usize = 10;

fn streams(keys: usize, skew: f64, threads: u64) -> Vec<Vec<u32>> {
    (0..threads).map(|seed| Zipf::with_skew(keys, skew).ranks(seed, OPERATIONS)).collect()
}

fn against_the_peer(
    options: &Options,
    mut contenders: [Contender<'_>; 2],
    warm_ups: usize,
) -> String {
    contenders.iter_mut().for_each(|run| (0..warm_ups).for_each(|_| _ = run()));
    lead(alternate(options, &mut contenders).iter().map(|round| round[1] / round[0]))
}

/// Gets of structs, with an insert after each miss.
fn rows<'a>(
    cache: impl Peer<u64, Arc<Row>> + 'a,
    preloaded: usize,
    streams: &'a [Vec<u32>],
) -> Contender<'a> {
    let new_row = |key: u64| {
        let tags = ["new", "in stock", "on sale"].map(String::from).into();
        Arc::new(Row { name: format!("product {key:x}"), tags, body: vec![1; 200] })
    };
    preload_order(preloaded).for_each(|rank| cache.insert(key(rank), new_row(key(rank))));
    let mut round = 0;
    Box::new(move || {
        round += 1;
        let streams = varied(streams, if preloaded == 0 { round } else { 0 });
        time_threads(streams.len(), |thread| {
            for key in streams[thread].iter().copied().map(key) {
                if black_box(cache.get(&key)).is_none() {
                    cache.insert(key, new_row(key));
                }
            }
        })
    })
}

pub fn run(options: &Options) {
    let columns = ["Entries, skew", "Hits, 1 thread", "Hits, 2", "Misses, 1", "Misses, 2"];
    let works = [(true, 1), (true, 2), (false, 1), (false, 2)];
    // The keys, the room, how many are there from the start, and the rounds that fill the rest.
    let shape = |entries: usize, all_hit: bool| match all_hit {
        true => (entries, entries * 3 / 2, entries, 0),
        false => (entries * KEYS_PER_ENTRY, entries, 0, 2 + 10 * entries / OPERATIONS),
    };
    heading("`u64` to `u64`, against quick_cache", &columns);
    for (entries, skew) in ENTRIES.into_iter().flat_map(|entries| SKEWS.map(|skew| (entries, skew)))
    {
        let cell = |(all_hit, threads)| {
            let (keys, room, preloaded, warm_ups) = shape(entries, all_hit);
            let streams = streams(keys, skew, threads);
            let ours = new_numbers::<Bellows<_, _>>(room, preloaded, &streams);
            against_the_peer(
                options,
                [ours, new_numbers::<Quick<_, _>>(room, preloaded, &streams)],
                warm_ups,
            )
        };
        row(&format!("{entries}, {skew}"), works.map(cell));
    }

    heading("A governed cache of structs, against a fixed quick_cache", &columns);
    let (governor, entries, skew) = (Governor::builder().start().unwrap(), ENTRIES[1], SKEWS[1]);
    let cell = |(all_hit, threads)| {
        let (keys, room, preloaded, warm_ups) = shape(entries, all_hit);
        let streams = streams(keys, skew, threads);
        let ours = Cache::builder().governor(&governor).max_entries(room).build().unwrap();
        let peer = rows(Quick::with_room_for(room), preloaded, &streams);
        against_the_peer(options, [rows(ours, preloaded, &streams), peer], warm_ups)
    };
    row(&format!("{entries}, {skew}"), works.map(cell));
}
