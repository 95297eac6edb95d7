//! The work that is timed. It may use only what the last release offered.

use std::hint::black_box;
use std::sync::Arc;
use std::time::Instant;

use bellows_cache::{Cache, Compactor, Governor, Weigh};
use rand::{Rng, SeedableRng, rngs::SmallRng};

/// All of these keys fit in either size. The larger is what a limit of 512 MiB leaves for a cache.
const KEYS: u64 = 100_000;
const SIZES_IN_MIB: [u64; 2] = [400, 64];
const HITS: usize = 500_000;
const INSERTS: u64 = 100_000;

/// Runs one round, and returns its seconds.
pub type Round = Box<dyn FnMut() -> f64>;
pub type SetUp = Box<dyn Fn() -> Round>;

#[derive(Clone, Copy)]
struct Case {
    is_governed: bool,
    all_hit: bool,
    size: u64,
    threads: u64,
}

#[derive(Clone)]
struct Row {
    name: String,
    tags: Vec<String>,
    body: Vec<u8>,
}

impl Weigh for Row {
    fn heap_size(&self) -> u64 {
        self.name.heap_size() + self.tags.heap_size() + self.body.heap_size()
    }

    fn compact(&mut self, compactor: &mut Compactor) {
        self.name.compact(compactor);
        self.tags.compact(compactor);
        self.body.compact(compactor);
    }
}

fn row() -> Arc<Row> {
    let tags = ["red", "in stock", "ships tomorrow"].map(String::from).into();
    Arc::new(Row { name: "a name of ordinary length".into(), tags, body: vec![1; 200] })
}

pub fn all() -> impl Iterator<Item = (String, SetUp)> {
    let mut all = Vec::<(String, SetUp)>::new();
    for (kind, is_governed) in [("Governed", true), ("Fixed", false)] {
        let [large, small] = SIZES_IN_MIB;
        for (all_hit, mib) in [(true, large), (false, large), (false, small)] {
            for threads in [1, 2] {
                let case = Case { is_governed, all_hit, size: mib << 20, threads };
                let work = if all_hit { "hits".into() } else { format!("inserts into {mib} MiB") };
                let name = |values: &str| format!("{kind} {work}, {values}, {threads}");
                all.push((name("200 B"), Box::new(move || case.set_up(|| vec![1u8; 200]))));
                all.push((name("`Arc<Row>`"), Box::new(move || case.set_up(row))));
            }
        }
    }
    all.into_iter()
}

impl Case {
    fn set_up<V: Clone + Weigh + Send + Sync + 'static>(self, make: fn() -> V) -> Round {
        let governor = self.is_governed.then(|| Governor::builder().start().unwrap());
        let builder = Cache::<u64, V>::builder().max_size(self.size);
        let builder = governor.iter().fold(builder, |builder, governor| builder.governor(governor));
        let cache = builder.build().unwrap();
        // For inserts, well over what fits, so that the cache is full before it is timed.
        let mut next_key = if self.all_hit { KEYS } else { self.size * 5 / 4 / make().heap_size() };
        // Scattered, so that the hot values do not lie side by side for having come first.
        (0..next_key).for_each(|n| _ = cache.insert(n * 611_953 % next_key, make()));

        let zipf = rand_distr::Zipf::new(KEYS as f64, 0.99).unwrap();
        let stream = |seed| {
            let ranks = SmallRng::seed_from_u64(seed).sample_iter(zipf);
            Vec::from_iter(ranks.take(HITS).map(|rank| rank as u32 - 1))
        };
        let streams = Vec::from_iter((0..self.threads).filter(|_| self.all_hit).map(stream));
        Box::new(move || {
            let _running = &governor;
            next_key += self.threads * INSERTS;
            self.time(|thread| match self.all_hit {
                true => streams[thread as usize]
                    .iter()
                    .for_each(|&key| drop(black_box(cache.get(&u64::from(key)).unwrap()))),
                false => (next_key + thread * INSERTS..)
                    .take(INSERTS as usize)
                    .for_each(|key| _ = cache.insert(key, make())),
            })
        })
    }

    fn time(self, work: impl Fn(u64) + Sync) -> f64 {
        let (start, work) = (Instant::now(), &work);
        std::thread::scope(|scope| {
            (0..self.threads).for_each(|thread| _ = scope.spawn(move || work(thread)));
        });
        start.elapsed().as_secs_f64()
    }
}
