//! Recurring bursts under one limit: the governed cache, and each peer at the largest fixed size
//! that stays under it.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use bellows_cache::{Cache, Governor};

use crate::harness::{heading, in_child, median, report_to_parent, row};
use crate::keys::{Zipf, key};
use crate::peers::{NAMES, Peer, each_peer};
use crate::{Options, kernel, workload};

const LIMIT: u64 = 512 << 20;
const VALUE: usize = 8000;
const KEYS: usize = 250_000;
/// Paced, so that every cache sees the same requests at the same times.
const REQUESTS_A_SECOND: u32 = 150_000;
const CALM: Duration = Duration::from_secs(4);
const HOLD: Duration = Duration::from_millis(500);
/// Sizes are tried in steps of this many entries, which is about 1% of the limit.
const STEP: usize = 640;

type Blob = Arc<[u8]>;

pub fn run(options: &Options) {
    if let Some(case) = &options.case {
        let numbers: Vec<usize> = case.split(' ').map(|number| number.parse().unwrap()).collect();
        let [peer, entries, bursts] = numbers[..] else { unreachable!("the parent writes three") };
        return report_to_parent(&each_peer!(runner())[peer](entries, bursts));
    }
    heading("Bursts of 60% of a 512 MiB limit", &["Cache", "Size", "Hits", "Peak RSS", "Burst"]);
    for (peer, name) in NAMES.into_iter().enumerate() {
        let run = |entries: usize, bursts: usize| {
            in_child(options, "bursts", &format!("{peer} {entries} {bursts}"))
        };
        let report = |size: String, figures: Vec<f64>| {
            row(
                name,
                [
                    size,
                    format!("{:.1}%", figures[0]),
                    format!("{:.1}%", figures[1]),
                    format!("{:.2} s", figures[2]),
                ],
            );
        };
        if peer == 0 {
            report("governed".into(), run(0, 2));
            continue;
        }
        // From what would fit with no overhead at all, downward.
        let most = (LIMIT as usize / 10 * 4 / VALUE / STEP) * STEP;
        let mut sizes =
            (STEP..=most).rev().step_by(STEP).filter(|&entries| run(entries, 0)[1] < 100.0);
        let (entries, figures) =
            sizes.find_map(|n| Some((n, run(n, 2))).filter(|(_, f)| f[1] < 100.0)).unwrap();
        report(format!("{} MiB", (entries * VALUE) >> 20), figures);
    }
}

fn runner<P: Peer<u64, Blob>>() -> fn(usize, usize) -> [f64; 3] {
    |entries, bursts| match entries {
        0 => {
            let governor = Governor::builder().limit(LIMIT).start().unwrap();
            serve(Cache::builder().governor(&governor).build().unwrap(), bursts)
        }
        _ => serve(P::with_room_for(entries), bursts),
    }
}

/// The hits and the peak RSS in percent, and a burst's seconds. With no `bursts`, it takes one at
/// once, as a quick test of whether the size can survive.
fn serve(cache: impl Peer<u64, Blob>, bursts: usize) -> [f64; 3] {
    let ranks = Zipf::new(KEYS).ranks(1, 2_000_000);
    let request = |&rank: &u32| {
        cache.get(&key(rank)).is_some()
            || (cache.insert(key(rank), Blob::from(&[1; VALUE][..])), false).1
    };
    let (warm_up, measured) = ranks.split_at(300_000);
    warm_up.iter().for_each(|rank| _ = request(rank));
    let done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        let traffic = scope.spawn(|| {
            let (start, mut hits, mut requests) = (Instant::now(), 0, 0);
            for batch in measured.chunks(1000).take_while(|_| !done.load(Relaxed)) {
                hits += batch.iter().filter(|rank| request(rank)).count();
                requests += batch.len() as u32;
                std::thread::sleep(
                    (Duration::from_secs(1) * requests / REQUESTS_A_SECOND)
                        .saturating_sub(start.elapsed()),
                );
            }
            hits as f64 * 100.0 / f64::from(requests)
        });
        let burst = |_| {
            let start = Instant::now();
            let (taken, time) = (workload::take_burst(LIMIT, false, &0.into()), start.elapsed());
            if bursts > 0 {
                std::thread::sleep(HOLD);
                drop(taken);
                std::thread::sleep(CALM);
            }
            time.as_secs_f64()
        };
        let time = median((0..bursts.max(1)).map(burst));
        done.store(true, Relaxed);
        [traffic.join().unwrap(), kernel::peak_rss() as f64 * 100.0 / LIMIT as f64, time]
    })
}
