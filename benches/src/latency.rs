//! The slowest operations.

use std::hint::black_box;
use std::sync::Mutex;

use crate::Options;
use crate::harness::{Latencies, heading, row, time_threads};
use crate::keys::{Zipf, key};
use crate::peers::{NAMES, Peer, each_peer};
use crate::throughput::{KEYS, streams};

fn tail<P: Peer<u64, u64>>(warm_up: &[u32], streams: &[Vec<u32>]) -> String {
    let (cache, all) = (P::with_room_for(KEYS), Mutex::new(Latencies::new()));
    let request = |rank: u32| {
        if black_box(cache.get(&key(rank))).is_none() {
            cache.insert(key(rank), 0);
        }
    };
    warm_up.iter().copied().for_each(request);
    time_threads(streams.len(), |thread| {
        let mut own = Latencies::new();
        streams[thread].iter().for_each(|&rank| own.time(|| request(rank)));
        all.lock().unwrap().add(&own);
    });
    let [p99, p999] = [0.99, 0.999].map(|share| all.lock().unwrap().quantile(share) / 1e3);
    format!("{p99:.2} / {p999:.2}")
}

pub fn run(_: &Options) {
    heading(
        "p99 / p99.9 in µs, with the clock's own cost",
        &[&["Work, threads"], &NAMES[..]].concat(),
    );
    for (work, keys) in [("Nearly all hits", KEYS / 2), ("Insert on a miss", 2_000_000)] {
        let zipf = Zipf::new(keys);
        let warm_up = zipf.ranks(99, 1_000_000);
        for threads in [1, 2] {
            let streams = streams(&zipf, threads);
            row(&format!("{work}, {threads}"), each_peer!(tail(&warm_up, &streams)));
        }
    }
}
