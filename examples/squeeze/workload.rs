//! Traffic on a cache, and a burst of other memory in the middle of it.

use std::hint::black_box;
use std::ops::RangeInclusive;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard};
use std::thread;
use std::time::{Duration, Instant};

use bellows_cache::Cache;
use rand::{Rng, SeedableRng, rngs::SmallRng};

use super::kernel;

pub const BURST_SHARE: f64 = 0.6;
const PIECE: usize = 1 << 20;
const SAMPLE_EVERY: Duration = Duration::from_millis(20);
/// Phases that wait for the cache give up after this long.
const LONGEST_PHASE: Duration = Duration::from_secs(120);

pub struct Plan {
    pub limit: u64,
    /// Each key gets one size from this range, unless the trace gives it one.
    pub sizes: RangeInclusive<usize>,
    /// Keys and sizes to replay in a loop. Without any, keys are drawn from a skewed distribution.
    pub trace: Vec<(u64, Option<u64>)>,
    pub one_allocation: bool,
    pub threads: usize,
    pub hold: Duration,
}

/// What the program does beside using the cache.
pub struct Program<'a, V> {
    /// The share of the limit that its burst takes.
    pub burst_share: f64,
    /// Is told the count of misses, the key and the size after each miss while the cache first
    /// fills, and returns anything that the program keeps from then on.
    pub keep: &'a (dyn Fn(u64, u64, usize) -> Option<V> + Sync),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    Filling,
    Burst,
    Holding,
    Recovering,
}

#[derive(Clone, Copy, Debug)]
pub struct Sample {
    pub time: Duration,
    pub phase: Phase,
    pub rss: u64,
    pub usage: u64,
    pub burst: u64,
    /// Since the sample before.
    pub hit_ratio: f64,
}

#[derive(Debug)]
pub struct Report {
    pub samples: Vec<Sample>,
    pub usage_before: u64,
    pub least_usage_during: u64,
    pub burst_time: Duration,
    /// From the release until the capacity was above 75% of the limit, if it got there.
    pub recovery_time: Option<Duration>,
    pub peak_rss: u64,
    pub hit_ratio: f64,
}

struct Stage<'a, V> {
    cache: &'a Cache<u64, V>,
    plan: &'a Plan,
    program: Program<'a, V>,
    phase: Mutex<Phase>,
    burst: AtomicU64,
    done: AtomicBool,
}

pub fn run<V: Send + Sync>(
    cache: &Cache<u64, V>,
    plan: &Plan,
    make: impl Fn(usize) -> V + Sync,
    show: impl FnMut(&Sample) + Send,
) -> Report {
    run_beside(cache, plan, Program { burst_share: BURST_SHARE, keep: &|_, _, _| None }, make, show)
}

pub fn run_beside<V: Send + Sync>(
    cache: &Cache<u64, V>,
    plan: &Plan,
    program: Program<'_, V>,
    make: impl Fn(usize) -> V + Sync,
    show: impl FnMut(&Sample) + Send,
) -> Report {
    let (phase, burst, done) = (Mutex::new(Phase::Filling), 0.into(), false.into());
    let (stage, make) = (&Stage { cache, plan, program, phase, burst, done }, &make);
    thread::scope(|scope| {
        for thread in 0..plan.threads {
            scope.spawn(move || stage.serve(thread, make));
        }
        let sampler = scope.spawn(|| stage.sample(show));

        stage.wait_until_full();
        let usage_before = cache.usage();
        *stage.phase() = Phase::Burst;
        let start = Instant::now();
        let taken =
            take_burst(plan.limit, stage.program.burst_share, plan.one_allocation, &stage.burst);
        let burst_time = start.elapsed();
        *stage.phase() = Phase::Holding;
        thread::sleep(plan.hold);
        let usage_at_release = cache.usage();

        drop(taken);
        stage.burst.store(0, Relaxed);
        *stage.phase() = Phase::Recovering;
        let recovery_time = wait(Duration::from_secs(10), || cache.capacity() > plan.limit / 4 * 3);
        stage.wait_until_full();
        stage.done.store(true, Relaxed);

        let samples = sampler.join().expect("the sampler does not panic");
        let during = samples.iter().filter(|s| matches!(s.phase, Phase::Burst | Phase::Holding));
        let least_usage_during = during.map(|s| s.usage).fold(usage_at_release, u64::min);
        let (peak_rss, hit_ratio) = (kernel::peak_rss(), cache.stats().hit_ratio());
        Report {
            samples,
            usage_before,
            least_usage_during,
            burst_time,
            recovery_time,
            peak_rss,
            hit_ratio,
        }
    })
}

/// Allocates and touches the burst as fast as one thread can.
pub fn take_burst(limit: u64, share: f64, one_allocation: bool, taken: &AtomicU64) -> Vec<Vec<u8>> {
    let pieces = (limit as f64 * share) as usize / PIECE;
    let (allocations, each) = if one_allocation { (1, pieces) } else { (pieces, 1) };
    let allocate = |_| {
        let mut buffer = Vec::with_capacity(each * PIECE);
        for _ in 0..each {
            buffer.resize(buffer.len() + PIECE, 1);
            taken.fetch_add(PIECE as u64, Relaxed);
        }
        black_box(buffer)
    };
    (0..allocations).map(allocate).collect()
}

/// How long it took for `condition` to hold, if it did within `most`.
fn wait(most: Duration, mut condition: impl FnMut() -> bool) -> Option<Duration> {
    let start = Instant::now();
    while !condition() {
        if start.elapsed() > most {
            return None;
        }
        thread::sleep(SAMPLE_EVERY);
    }
    Some(start.elapsed())
}

impl<V> Stage<'_, V> {
    fn phase(&self) -> MutexGuard<'_, Phase> {
        self.phase.lock().expect("nobody panics with it")
    }

    fn serve(&self, thread: usize, make: &impl Fn(usize) -> V) {
        let Plan { limit, sizes, trace, threads, .. } = self.plan;
        let (smallest, spread) = (*sizes.start(), sizes.end() - sizes.start() + 1);
        // Several times what fits, so that misses never stop.
        let keys = *limit as f64 * 4.0 / (smallest + spread / 2 + 64) as f64;
        let mut random = SmallRng::seed_from_u64(thread as u64);
        let mut replay = trace.iter().copied().cycle().skip(trace.len() * thread / threads);
        let (mut kept, mut misses, mut is_filling) = (Vec::new(), 0u64, true);
        while !self.done.load(Relaxed) {
            let (key, size) = replay
                .next()
                .unwrap_or_else(|| ((random.random::<f64>().powi(4) * keys) as u64, None));
            if self.cache.read(&key, |_| ()).is_some() {
                continue;
            }
            let drawn =
                smallest + (key.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32) as usize % spread;
            // A value that the cache could never hold would be a burst of its own.
            if size.is_none_or(|size| size < *limit / 8) {
                let size = size.map_or(drawn, |size| size as usize);
                self.cache.insert(key, make(size));
                misses += 1;
                if is_filling {
                    kept.extend((self.program.keep)(misses, key, size));
                    is_filling = !misses.is_multiple_of(256) || !self.is_at_capacity();
                }
            }
        }
    }

    fn is_at_capacity(&self) -> bool {
        self.cache.usage() >= self.cache.capacity() / 100 * 97
    }

    /// Full means at capacity, or holding all that the traffic asks for, for half a second.
    fn wait_until_full(&self) {
        let (mut inserts, mut calm) = (0, 0);
        wait(LONGEST_PHASE, || {
            let stats = self.cache.stats();
            let all_hits = std::mem::replace(&mut inserts, stats.inserts) == stats.inserts;
            calm = if all_hits || self.is_at_capacity() { calm + 1 } else { 0 };
            SAMPLE_EVERY * calm >= Duration::from_millis(500)
        });
    }

    fn sample(&self, mut show: impl FnMut(&Sample)) -> Vec<Sample> {
        let (start, mut samples) = (Instant::now(), Vec::<Sample>::new());
        let (mut hits, mut lookups) = (0, 0);
        while !self.done.load(Relaxed) {
            let stats = self.cache.stats();
            let new_hits = stats.hits - std::mem::replace(&mut hits, stats.hits);
            let new_lookups =
                hits + stats.misses - std::mem::replace(&mut lookups, hits + stats.misses);
            let sample = Sample {
                time: start.elapsed(),
                phase: *self.phase(),
                rss: kernel::rss(),
                usage: self.cache.usage(),
                burst: self.burst.load(Relaxed),
                hit_ratio: match new_lookups {
                    0 => samples.last().map_or(0.0, |last| last.hit_ratio),
                    _ => new_hits as f64 / new_lookups as f64,
                },
            };
            show(&sample);
            samples.push(sample);
            thread::sleep(SAMPLE_EVERY);
        }
        samples
    }
}
