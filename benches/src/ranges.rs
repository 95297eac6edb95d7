//! The lead over quick_cache, the fastest peer, across key counts, skews and kinds of value.

use std::convert::Infallible;
use std::hint::black_box;
use std::ops::Range;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use bellows_cache::{Cache, CacheBuilder, DefaultHashBuilder, Governor};

use crate::Options;
use crate::harness::{Contender, alternate, heading, lead, row, time_threads};
use crate::keys::{Zipf, key};
use crate::peers::{Bellows, Peer, Quick};
use crate::throughput::{Blob, new_numbers, preload_order, varied};
use crate::values::Row;

const OPERATIONS: usize = 300_000;
pub const ENTRIES: [usize; 3] = [10_000, 80_000, 400_000];
const SKEWS: [f64; 3] = [0.8, 0.95, 1.1];
/// For misses, there are this many times as many keys as fit.
const KEYS_PER_ENTRY: usize = 10;
/// The lengths of the blobs, which are all as likely.
const BLOB_BYTES: Range<usize> = 40..440;
/// It outlasts the run, so that both caches hit as often.
const LIFETIME: Duration = Duration::from_secs(3600);

/// One column of the tables.
struct Work {
    streams: Vec<Vec<u32>>,
    room: usize,
    /// The keys that are there from the start.
    preloaded: usize,
    /// The rounds that fill the rest.
    warm_ups: usize,
}

impl Work {
    fn new(entries: usize, skew: f64, (all_hit, threads): (bool, u64)) -> Self {
        let (keys, room, preloaded, warm_ups) = match all_hit {
            true => (entries, entries * 3 / 2, entries, 0),
            false => (entries * KEYS_PER_ENTRY, entries, 0, 2 + 10 * entries / OPERATIONS),
        };
        let stream = |seed| Zipf::with_skew(keys, skew).ranks(seed, OPERATIONS);
        Self { streams: (0..threads).map(stream).collect(), room, preloaded, warm_ups }
    }

    /// `request` looks a key up, and stores its value if it is missing.
    fn contender<'a>(&'a self, request: impl Fn(u64) + Sync + 'a) -> Contender<'a> {
        preload_order(self.preloaded).map(key).for_each(&request);
        let mut round = 0;
        Box::new(move || {
            round += 1;
            let streams = varied(&self.streams, if self.preloaded == 0 { round } else { 0 });
            time_threads(streams.len(), |thread| {
                streams[thread].iter().copied().map(key).for_each(&request);
            })
        })
    }

    fn lead(&self, options: &Options, mut contenders: [Contender<'_>; 2]) -> String {
        contenders.iter_mut().for_each(|run| (0..self.warm_ups).for_each(|_| _ = run()));
        lead(alternate(options, &mut contenders).iter().map(|round| round[1] / round[0]))
    }
}

/// A contender that gets, and inserts after each miss. The caches have no trait in common.
macro_rules! inserting {
    ($work:ident, $cache:expr, $new_value:ident) => {{
        let cache = $cache;
        $work.contender(move |key| {
            if black_box(cache.get(&key)).is_none() {
                cache.insert(key, $new_value(key));
            }
        })
    }};
}

fn new_row(key: u64) -> Arc<Row> {
    let tags = ["new", "in stock", "on sale"].map(String::from).into();
    Arc::new(Row { name: format!("product {key:x}"), tags, body: vec![1; 200] })
}

fn new_blob(key: u64) -> Blob {
    let bytes = BLOB_BYTES.start + (key >> 32) as usize % BLOB_BYTES.len();
    [1; BLOB_BYTES.end][..bytes].into()
}

#[derive(Clone)]
struct ByLength;

impl quick_cache::Weighter<u64, Blob> for ByLength {
    fn weight(&self, _: &u64, blob: &Blob) -> u64 {
        blob.len() as u64
    }
}

fn numbers(work: &Work) -> [Contender<'_>; 2] {
    let Work { room, preloaded, ref streams, .. } = *work;
    [
        new_numbers::<Bellows<_, _>>(room, preloaded, streams),
        new_numbers::<Quick<_, _>>(room, preloaded, streams),
    ]
}

fn blobs_by_count(work: &Work) -> [Contender<'_>; 2] {
    [
        inserting!(work, Bellows::with_room_for(work.room), new_blob),
        inserting!(work, Quick::with_room_for(work.room), new_blob),
    ]
}

/// Both weigh the lengths alone, so that they hold as many entries.
fn blobs_by_size(work: &Work) -> [Contender<'_>; 2] {
    let bytes = (work.room * BLOB_BYTES.start.midpoint(BLOB_BYTES.end)) as u64;
    let ours = Cache::builder().max_size(bytes).charge_metadata(false);
    let ours = ours.weigher(|_: &u64, blob: &Blob| blob.len() as u64).build().unwrap();
    let peer = quick_cache::sync::Cache::with(
        work.room,
        bytes,
        ByLength,
        DefaultHashBuilder::default(),
        quick_cache::sync::DefaultLifecycle::default(),
    );
    [inserting!(work, ours, new_blob), inserting!(work, peer, new_blob)]
}

fn loaded_blobs(work: &Work) -> [Contender<'_>; 2] {
    let (ours, peer) = (Bellows::with_room_for(work.room), Quick::with_room_for(work.room));
    [
        work.contender(move |key| _ = black_box(ours.get_or_insert_with(key, || new_blob(key)))),
        work.contender(move |key| {
            _ = black_box(peer.get_or_insert_with(&key, || Ok::<_, Infallible>(new_blob(key))));
        }),
    ]
}

/// No executor is timed. A caller that has to wait for the other thread's load spins.
fn finish<F: Future>(future: F) -> F::Output {
    let mut future = pin!(future);
    loop {
        if let Poll::Ready(output) = future.as_mut().poll(&mut Context::from_waker(Waker::noop())) {
            return output;
        }
    }
}

fn blobs_loaded_async(work: &Work) -> [Contender<'_>; 2] {
    let (ours, peer) = (Bellows::with_room_for(work.room), Quick::with_room_for(work.room));
    [
        work.contender(move |key| {
            black_box(finish(ours.get_or_insert_async(key, async { new_blob(key) })));
        }),
        work.contender(move |key| {
            let load = async { Ok::<_, Infallible>(new_blob(key)) };
            _ = black_box(finish(peer.get_or_insert_async(&key, load)));
        }),
    ]
}

/// quick_cache has no expiry, so it runs without.
fn expiring_blobs(work: &Work, ours: CacheBuilder<u64, Blob>) -> [Contender<'_>; 2] {
    let ours = ours.max_entries(work.room).build().unwrap();
    [inserting!(work, ours, new_blob), inserting!(work, Quick::with_room_for(work.room), new_blob)]
}

fn governed_rows<'a>(governor: &Governor, work: &'a Work) -> [Contender<'a>; 2] {
    let ours = Cache::builder().governor(governor).max_entries(work.room).build().unwrap();
    [inserting!(work, ours, new_row), inserting!(work, Quick::with_room_for(work.room), new_row)]
}

fn compare(
    options: &Options,
    (name, entries, skew): (&str, usize, f64),
    contenders: impl Fn(&Work) -> [Contender<'_>; 2],
) {
    let name = format!("{name}, {entries}, {skew}");
    if options.wants(&name) {
        let cell = |column| {
            let work = Work::new(entries, skew, column);
            work.lead(options, contenders(&work))
        };
        row(&name, [(true, 1), (true, 2), (false, 1), (false, 2)].map(cell));
    }
}

pub fn run(options: &Options) {
    let columns = ["Values, entries, skew", "Hits, 1 thread", "Hits, 2", "Misses, 1", "Misses, 2"];
    heading("Our speed against quick_cache's", &columns);
    for entries in ENTRIES {
        SKEWS.into_iter().for_each(|skew| compare(options, ("`u64`", entries, skew), numbers));
    }
    let skew = SKEWS[1];
    for entries in ENTRIES {
        compare(options, ("Blobs by count", entries, skew), blobs_by_count);
        compare(options, ("Blobs by size", entries, skew), blobs_by_size);
        compare(options, ("Blobs from a loader", entries, skew), loaded_blobs);
    }
    let middle = |name| (name, ENTRIES[1], skew);
    compare(options, middle("Blobs from an async loader"), blobs_loaded_async);
    compare(options, middle("Blobs with a time to live"), |work| {
        expiring_blobs(work, Cache::builder().time_to_live(LIFETIME))
    });
    compare(options, middle("Blobs with a time to idle"), |work| {
        expiring_blobs(work, Cache::builder().time_to_idle(LIFETIME))
    });
    let governor = Governor::builder().start().unwrap();
    compare(options, middle("Governed rows"), |work| governed_rows(&governor, work));
}
