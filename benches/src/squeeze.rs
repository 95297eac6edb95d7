//! The `squeeze` workload, a fresh process for each run.

use std::ops::RangeInclusive;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use bellows_cache::Governor;

use crate::Options;
use crate::harness::{heading, in_child, median, report_to_parent, row};
use crate::values::{Keeps, Kind, Squeeze};
use crate::workload::{self, Phase, Plan, Sample};

pub const BURST_SHARE: f64 = 0.55;
const USUAL_LIMIT: u64 = 512 << 20;
const TRACE: &str = "cloudphysics-io";

/// A name, the kind of value, the sizes of its payload, and the limit.
pub const CASES: [(&str, Kind, RangeInclusive<usize>, u64); 16] = [
    ("64 KiB", Kind::Bytes, 65536..=65536, USUAL_LIMIT),
    (TRACE, Kind::Bytes, 0..=0, USUAL_LIMIT),
    ("100 B", Kind::Bytes, 100..=100, USUAL_LIMIT),
    ("200 B", Kind::Bytes, 200..=200, USUAL_LIMIT),
    ("1,000 B", Kind::Bytes, 1000..=1000, USUAL_LIMIT),
    ("50 B to 2 KiB", Kind::Bytes, 50..=2048, USUAL_LIMIT),
    ("`Arc<Row>`", Kind::Row, 200..=200, USUAL_LIMIT),
    ("`HashMap`", Kind::HashMap, 200..=200, USUAL_LIMIT),
    ("`BTreeMap`", Kind::TreeMap, 200..=200, USUAL_LIMIT),
    ("JSON", Kind::Json, 200..=200, USUAL_LIMIT),
    ("2 GiB of 200 B", Kind::Bytes, 200..=200, 2 << 30),
    ("5 GiB of 200 B", Kind::Bytes, 200..=200, 5 << 30),
    ("5 GiB of `Arc<Row>`", Kind::Row, 200..=200, 5 << 30),
    ("5 GiB of `HashMap`", Kind::HashMap, 200..=200, 5 << 30),
    ("5 GiB of `BTreeMap`", Kind::TreeMap, 200..=200, 5 << 30),
    ("5 GiB of JSON", Kind::Json, 200..=200, 5 << 30),
];

const ALONE: &str = "no cache: ";
/// A VM's host can take back free pages, and their first touch is then several times as slow. So
/// before each run, with a cache or without, another process touches more than the run will.
const WARM_UP: &str = "warm-up: ";
const WARM_UP_SHARE: f64 = 1.4;

pub fn run(options: &Options) {
    if let Some(case) = &options.case {
        return run_case(options, case);
    }
    let columns = [
        "Values, burst",
        "Held",
        "Peak RSS",
        "Before",
        "During",
        "Regrown",
        "Burst",
        "× no cache",
        "Stall",
        "Longest wait",
    ];
    heading("Squeeze", &columns);
    for (values, ..) in CASES {
        for burst in ["pieces", "one allocation"] {
            let name = format!("{values}, {burst}");
            if options.wants(&name) {
                measure(options, &name);
            }
        }
    }
}

fn measure(options: &Options, name: &str) {
    let run = |case: &str| {
        in_child(options, "squeeze", &format!("{WARM_UP}{name}"));
        in_child(options, "squeeze", case)
    };
    let pair = |_| [run(name), run(&format!("{ALONE}{name}"))].concat();
    let runs: Vec<Vec<f64>> = (0..options.rounds).map(pair).collect();
    let column = |place: usize| runs.iter().map(move |run| run[place]);
    let (most, least) = (|p| column(p).fold(0.0, f64::max), |p| column(p).fold(f64::MAX, f64::min));
    let cells = [
        format!("{} of {}", column(0).filter(|&peak| peak < 100.0).count(), runs.len()),
        format!("{:.1}%", most(0)),
        format!("{:.1}%", least(1)),
        format!("{:.1}%", least(2)),
        format!("{:.2} s", most(3)),
        format!("{:.2} s", median(column(4))),
        format!("{:.2}", median(runs.iter().map(|run| run[4] / run[7]))),
        format!("{:.1} ms", most(5) * 1e3),
        format!("{:.0} ms", median(column(6)) * 1e3),
    ];
    row(name, cells);
}

fn run_case(options: &Options, case: &str) {
    let (alone, warm_up) = (case.strip_prefix(ALONE), case.strip_prefix(WARM_UP));
    let (values, burst) = alone.or(warm_up).unwrap_or(case).rsplit_once(", ").unwrap();
    let one_allocation = burst != "pieces";
    let (_, kind, sizes, limit) = CASES.into_iter().find(|(name, ..)| *name == values).unwrap();
    if alone.or(warm_up).is_some() {
        let (start, share) = (Instant::now(), alone.map_or(WARM_UP_SHARE, |_| BURST_SHARE));
        let _burst = workload::take_burst(limit, share, one_allocation, &0.into());
        return report_to_parent(&[start.elapsed().as_secs_f64()]);
    }
    let trace = if values == TRACE { options.trace(TRACE) } else { Vec::new() };
    let trace = trace.into_iter().map(|request| (request.key, request.size)).collect();
    let hold = Duration::from_millis(300);
    let plan = &Plan { limit, sizes, trace, one_allocation, threads: 1, hold };
    let (governor, keeps) = (Governor::builder().limit(limit).start().unwrap(), Keeps::Own(100));
    let squeeze = Squeeze { governor: Some(&governor), plan, burst_share: BURST_SHARE, keeps };
    let (is_squeezed, is_done) = (AtomicBool::new(false), AtomicBool::new(false));
    let (report, stall) = std::thread::scope(|scope| {
        let bystander = scope.spawn(|| crate::growth::stand_by(&is_squeezed, &is_done));
        // From when the cache is nearly full, since a sample would see the burst too late.
        let watch = |sample: &Sample| {
            let is_near = sample.phase != Phase::Filling || sample.usage > limit / 4 * 3;
            is_squeezed.store(is_near && sample.phase != Phase::Recovering, Relaxed);
        };
        let report = squeeze.run(kind, watch).unwrap();
        is_done.store(true, Relaxed);
        (report, bystander.join().unwrap())
    });
    let share = |bytes: u64| bytes as f64 * 100.0 / limit as f64;
    report_to_parent(&[
        share(report.peak_rss),
        share(report.usage_before),
        share(report.least_usage_during),
        report.recovery_time.map_or(f64::INFINITY, |time| time.as_secs_f64()),
        report.burst_time.as_secs_f64(),
        stall.as_secs_f64(),
        governor.snapshot().longest_gate_wait.as_secs_f64(),
    ]);
}
