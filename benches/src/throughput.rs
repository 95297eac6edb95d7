//! Operations a second, beside the peers.

use std::hint::black_box;

use crate::Options;
use crate::harness::{Contender, alternate, heading, median, row, time_threads};
use crate::keys::{Zipf, key};
use crate::peers::{Bellows, Peer, Quick};

const OPERATIONS: usize = 2_000_000;

pub fn streams(zipf: &Zipf, threads: u64) -> Vec<Vec<u32>> {
    (0..threads).map(|seed| zipf.ranks(seed, OPERATIONS)).collect()
}

fn contender<'a, P: Peer<u64, u64> + 'a>(room: usize, streams: &'a [Vec<u32>]) -> Contender<'a> {
    numbers(P::with_room_for(room), streams)
}

pub fn numbers<'a>(cache: impl Peer<u64, u64> + 'a, streams: &'a [Vec<u32>]) -> Contender<'a> {
    Box::new(move || {
        time_threads(streams.len(), |thread| {
            for key in streams[thread].iter().map(|&rank| key(rank)) {
                if black_box(cache.get(&key)).is_none() {
                    cache.insert(key, key);
                }
            }
        })
    })
}

pub fn run(options: &Options) {
    heading("Throughput", &["Work", "bellows", "quick_cache", "Ratio"]);
    for (name, keys, room) in [("hits", 100_000, 200_000), ("misses", 2_000_000, 100_000)] {
        for threads in [1, 2] {
            let zipf = Zipf::new(keys);
            let streams: Vec<_> = (0..threads).map(|seed| zipf.ranks(seed, OPERATIONS)).collect();
            let rounds = alternate(
                options,
                &mut [
                    contender::<Bellows<_, _>>(room, &streams),
                    contender::<Quick<_, _>>(room, &streams),
                ],
            );
            let rate = |i: usize| {
                format!(
                    "{:.1}",
                    median(rounds.iter().map(|r| (OPERATIONS * streams.len()) as f64 / r[i] / 1e6))
                )
            };
            row(
                &format!("{name} {threads}"),
                [rate(0), rate(1), format!("{:.2}", median(rounds.iter().map(|r| r[1] / r[0])))],
            );
        }
    }
}
