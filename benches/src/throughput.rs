//! Operations a second, beside the peers and a plain map.

use std::collections::HashMap;
use std::hint::black_box;
use std::sync::Arc;

use bellows_cache::{Cache, DefaultHashBuilder, Governor};

use crate::Options;
use crate::harness::{Contender, alternate, heading, lead, median, row, time_threads};
use crate::keys::{Zipf, key};
use crate::peers::{NAMES, Peer, each_peer};

pub const KEYS: usize = 100_000;
/// Room to spare, so that no peer evicts from an unlucky shard when all keys should hit.
pub const AMPLE: usize = KEYS * 3 / 2;
const OPERATIONS: usize = 1_000_000;

/// Each thread's ranks.
type Streams = [Vec<u32>];
pub type Blob = Arc<[u8]>;

pub fn streams(zipf: &Zipf, threads: u64) -> Vec<Vec<u32>> {
    (0..threads).map(|seed| zipf.ranks(seed, OPERATIONS * 2 / threads.max(2) as usize)).collect()
}

/// Gets, with an insert after each miss. The first `preloaded` keys are there from the start.
pub fn numbers<'a>(
    cache: impl Peer<u64, u64> + 'a,
    preloaded: usize,
    streams: &'a Streams,
) -> Contender<'a> {
    preload_order(preloaded).for_each(|rank| cache.insert(key(rank), 0));
    let mut round = 0;
    Box::new(move || {
        round += 1;
        let streams = varied(streams, if preloaded == 0 { round } else { 0 });
        time_threads(streams.len(), |thread| {
            for key in streams[thread].iter().copied().map(key) {
                if black_box(cache.get(&key)).is_none() {
                    cache.insert(key, key);
                }
            }
        })
    })
}

/// The streams with other keys for the same cold ranks, or a cache could learn them. A rank keeps its
/// top four bits, and so about its probability.
///
/// This must stay out of the timed loop. There, x86's `bsr` waits for the register that it overwrites,
/// which can chain each lookup to the one before.
pub fn varied(streams: &Streams, round: u32) -> Vec<Vec<u32>> {
    let vary = |&rank: &u32| {
        let low_bits = u32::MAX >> (rank | 1).leading_zeros() >> 4;
        rank & !low_bits | rank.wrapping_add(round * 104_729) & low_bits
    };
    streams.iter().map(|stream| stream.iter().map(vary).collect()).collect()
}

/// Scattered, so that no cache has the hot entries side by side for having got them first.
pub fn preload_order(keys: usize) -> impl Iterator<Item = u32> {
    (0..keys as u64).map(move |n| (n * 611_953 % keys as u64) as u32)
}

pub fn new_numbers<'a, P: Peer<u64, u64> + 'a>(
    room: usize,
    preloaded: usize,
    streams: &'a Streams,
) -> Contender<'a> {
    numbers(P::with_room_for(room), preloaded, streams)
}

/// The physical limit: no lock, no policy and no counters.
pub fn plain_map(keys: usize, streams: &Streams) -> Contender<'_> {
    let map: HashMap<_, _, DefaultHashBuilder> =
        preload_order(keys).map(|rank| (key(rank), 0u64)).collect();
    let get = move |rank: &u32| _ = black_box(map.get(&key(*rank)).copied());
    Box::new(move || time_threads(streams.len(), |thread| streams[thread].iter().for_each(&get)))
}

/// With `writes`, every second operation stores a fresh value.
fn blobs<'a>(
    cache: impl Peer<String, Blob> + 'a,
    names: &'a [String],
    writes: bool,
    streams: &'a Streams,
) -> Contender<'a> {
    let blob = || Blob::from(&[1; 1024][..]);
    preload_order(KEYS).for_each(|rank| cache.insert(names[rank as usize].clone(), blob()));
    Box::new(move || {
        time_threads(streams.len(), |thread| {
            for (step, &rank) in streams[thread].iter().enumerate() {
                let name = &names[rank as usize];
                if (writes && step % 2 == 0) || black_box(cache.get(name)).is_none() {
                    cache.insert(name.clone(), blob());
                }
            }
        })
    })
}

fn new_blobs<'a, P: Peer<String, Blob> + 'a>(
    names: &'a [String],
    writes: bool,
    streams: &'a Streams,
) -> Contender<'a> {
    blobs(P::with_room_for(AMPLE), names, writes, streams)
}

/// The peers come first, in the order of [`NAMES`], and then perhaps the plain map.
fn compare(
    options: &Options,
    name: &str,
    streams: &Streams,
    mut contenders: Vec<Contender<'_>>,
) -> (String, Vec<f64>) {
    let rounds = alternate(options, &mut contenders);
    let millions = streams.iter().map(Vec::len).sum::<usize>() as f64 / 1e6;
    let rate = |place: usize| median(rounds.iter().map(|round| millions / round[place]));
    let fastest = (1..NAMES.len()).max_by(|&a, &b| rate(a).total_cmp(&rate(b))).unwrap();
    let ratio = lead(rounds.iter().map(|round| round[fastest] / round[0]));
    let cell = |place| {
        if place < contenders.len() { format!("{:.1}", rate(place)) } else { String::new() }
    };
    row(name, (0..=NAMES.len()).map(cell).chain([ratio]));
    (name.to_owned(), (0..NAMES.len()).map(rate).collect())
}

pub fn run(options: &Options) {
    let columns =
        [&["Work, threads"], &NAMES[..], &["no lock", "Against the fastest peer"]].concat();
    heading("Millions of operations a second", &columns);
    let (narrow, wide) = (Zipf::new(KEYS), Zipf::new(2_000_000));
    let names: Vec<String> =
        (0..KEYS as u32).map(|rank| format!("user:{:016x}", key(rank))).collect();
    let rows = |work: &'static str, threads: &'static [u64]| {
        threads
            .iter()
            .map(move |&n| (format!("{work}, {n}"), n))
            .filter(|(name, _)| options.wants(name))
    };
    let mut rates = Vec::new();
    for (name, threads) in rows("All hits", &[1, 2]) {
        let streams = streams(&narrow, threads);
        let mut contenders = Vec::from(each_peer!(new_numbers(AMPLE, KEYS, &streams)));
        contenders.push(plain_map(KEYS, &streams));
        rates.push(compare(options, &name, &streams, contenders));
    }
    for (name, threads) in rows("Insert on a miss", &[1, 2]) {
        let streams = streams(&wide, threads);
        rates.push(compare(
            options,
            &name,
            &streams,
            each_peer!(new_numbers(KEYS, 0, &streams)).into(),
        ));
    }
    options.plot("throughput", "millions of operations a second", &rates);
    for (work, writes) in [("Strings, hits", false), ("Strings, 50% writes", true)] {
        for (name, threads) in rows(work, &[1, 2, 8]) {
            let mut streams = streams(&narrow, threads);
            streams.iter_mut().for_each(|stream| stream.truncate(stream.len() / 4));
            compare(
                options,
                &name,
                &streams,
                each_peer!(new_blobs(&names, writes, &streams)).into(),
            );
        }
    }

    heading("Governed, against ungoverned", &["Work, threads", "Speed"]);
    for (work, writes) in [("Governed, hits", false), ("Governed, 50% writes", true)] {
        for (name, threads) in rows(work, &[1, 2]) {
            let streams = streams(&narrow, threads);
            let builder = || Cache::builder().max_entries(AMPLE);
            // The governor and its gate exist only during the governed cache's turn.
            let turn = |governed: bool| -> Contender<'_> {
                let (names, streams) = (&names, &streams);
                Box::new(move || {
                    let governor = governed.then(|| Governor::builder().start().unwrap());
                    let cache = governor
                        .iter()
                        .fold(builder(), |builder, governor| builder.governor(governor));
                    blobs(cache.build().unwrap(), names, writes, streams)()
                })
            };
            let rounds = alternate(options, &mut [turn(true), turn(false)]);
            row(&name, [format!("{:.2}×", median(rounds.iter().map(|round| round[1] / round[0])))]);
        }
    }
}
