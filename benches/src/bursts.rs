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
/// The seconds after each burst.
const CALMS: [usize; 2] = [4, 30];
const BURSTS: usize = 2;
const HOLD: Duration = Duration::from_millis(500);
/// Sizes are tried in steps of this many entries, which is about 1% of the limit.
const STEP: usize = 640;

type Blob = Arc<[u8]>;

pub fn run(options: &Options) {
    if let Some(case) = &options.case {
        let numbers: Vec<usize> = case.split(' ').map(|number| number.parse().unwrap()).collect();
        let [peer, entries, calm] = numbers[..] else { unreachable!("the parent writes three") };
        let calm = Duration::from_secs(calm as u64);
        return report_to_parent(&each_peer!(runner())[peer](entries, calm));
    }
    let [short, long] = CALMS.map(|calm| format!("Hits, {calm} s apart"));
    let columns = ["Cache", "Size", &short, &long, "Peak RSS", "Burst"];
    heading("Bursts of 60% of a 512 MiB limit", &columns);
    for (peer, name) in NAMES.into_iter().enumerate() {
        let run = |entries: usize, calm: usize| {
            in_child(options, "bursts", &format!("{peer} {entries} {calm}"))
        };
        let report = |size: String, [short, long]: [Vec<f64>; 2]| {
            let percents = [short[0], long[0], short[1].max(long[1])].map(|n| format!("{n:.1}%"));
            let time = format!("{:.2} s", short[2].max(long[2]));
            row(name, [size].into_iter().chain(percents).chain([time]));
        };
        if peer == 0 {
            report("governed".into(), CALMS.map(|calm| run(0, calm)));
            continue;
        }
        let survives = |entries| {
            let held = |calm| Some(run(entries, calm)).filter(|figures| figures[1] < 100.0);
            held(0)?;
            Some((entries, [held(CALMS[0])?, held(CALMS[1])?]))
        };
        // From what would fit with no overhead at all, downward.
        let most = (LIMIT as usize / 10 * 4 / VALUE / STEP) * STEP;
        let (entries, figures) = (STEP..=most).rev().step_by(STEP).find_map(survives).unwrap();
        report(format!("{} MiB", (entries * VALUE) >> 20), figures);
    }
}

fn runner<P: Peer<u64, Blob>>() -> fn(usize, Duration) -> [f64; 3] {
    |entries, calm| match entries {
        0 => {
            let governor = Governor::builder().limit(LIMIT).start().unwrap();
            serve(Cache::builder().governor(&governor).build().unwrap(), calm)
        }
        _ => serve(P::with_room_for(entries), calm),
    }
}

/// The hits and the peak RSS in percent, and a burst's seconds. With no `calm`, it takes one burst
/// and ends, as a quick test of whether the size can survive.
fn serve(cache: impl Peer<u64, Blob>, calm: Duration) -> [f64; 3] {
    let zipf = Zipf::new(KEYS);
    let request = |&rank: &u32| {
        cache.get(&key(rank)).is_some()
            || (cache.insert(key(rank), Blob::from(&[1; VALUE][..])), false).1
    };
    zipf.ranks(0, 300_000).iter().for_each(|rank| _ = request(rank));
    let done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        let traffic = scope.spawn(|| {
            let (start, mut hits, mut requests) = (Instant::now(), 0, 0);
            for batch in
                (1..).map(|seed| zipf.ranks(seed, 1000)).take_while(|_| !done.load(Relaxed))
            {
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
            let (taken, time) = (
                workload::take_burst(LIMIT, workload::BURST_SHARE, false, &0.into()),
                start.elapsed(),
            );
            if !calm.is_zero() {
                std::thread::sleep(HOLD);
                drop(taken);
                std::thread::sleep(calm);
            }
            time.as_secs_f64()
        };
        let time = median((0..if calm.is_zero() { 1 } else { BURSTS }).map(burst));
        done.store(true, Relaxed);
        [traffic.join().unwrap(), kernel::peak_rss() as f64 * 100.0 / LIMIT as f64, time]
    })
}
