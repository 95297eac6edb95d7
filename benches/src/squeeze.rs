//! The `squeeze` workload at 512 MiB, a fresh process for each run.

use std::time::{Duration, Instant};

use bellows_cache::{Cache, Governor};

use crate::Options;
use crate::harness::{heading, in_child, median, report_to_parent, row};
use crate::workload::{self, Plan};

const LIMIT: u64 = 512 << 20;
const TRACE: &str = "cloudphysics-io";
const VALUES: [(&str, usize, usize); 6] = [
    ("64 KiB", 65536, 65536),
    (TRACE, 0, 0),
    ("100 B", 100, 100),
    ("200 B", 200, 200),
    ("1,000 B", 1000, 1000),
    ("50 B to 2 KiB", 50, 2048),
];

pub fn run(options: &Options) {
    if let Some(case) = &options.case {
        return run_case(options, case);
    }
    let columns =
        ["Values, burst", "Held", "Peak RSS", "Before", "During", "Regrown", "Burst", "× no cache"];
    heading("Squeeze", &columns);
    for (values, ..) in VALUES {
        for burst in ["pieces", "one allocation"] {
            let name = format!("{values}, {burst}");
            if options.wants(&name) {
                measure(options, &name, burst);
            }
        }
    }
}

fn measure(options: &Options, name: &str, burst: &str) {
    let pair = |_| {
        let alone = in_child(options, "squeeze", &format!("no cache, {burst}"));
        [in_child(options, "squeeze", name), alone].concat()
    };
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
        format!("{:.2}", median(runs.iter().map(|run| run[4] / run[5]))),
    ];
    row(name, cells);
}

fn run_case(options: &Options, case: &str) {
    let (values, burst) = case.rsplit_once(", ").unwrap();
    let one_allocation = burst != "pieces";
    let Some(&(_, smallest, largest)) = VALUES.iter().find(|(name, ..)| *name == values) else {
        let start = Instant::now();
        let _burst = workload::take_burst(LIMIT, one_allocation, &0.into());
        return report_to_parent(&[start.elapsed().as_secs_f64()]);
    };
    let trace = if values == TRACE { options.trace(TRACE) } else { Vec::new() };
    let trace = trace.into_iter().map(|request| (request.key, request.size)).collect();
    let hold = Duration::from_millis(300);
    let plan =
        Plan { limit: LIMIT, sizes: smallest..=largest, trace, one_allocation, threads: 1, hold };
    let governor = Governor::builder().limit(LIMIT).start().unwrap();
    let cache = Cache::<u64, Vec<u8>>::builder().governor(&governor).build().unwrap();
    let report = workload::run(&cache, &plan, |size| vec![1; size], |_| ());
    let share = |bytes: u64| bytes as f64 * 100.0 / LIMIT as f64;
    report_to_parent(&[
        share(report.peak_rss),
        share(report.usage_before),
        share(report.least_usage_during),
        report.recovery_time.map_or(f64::INFINITY, |time| time.as_secs_f64()),
        report.burst_time.as_secs_f64(),
    ]);
    // Freeing millions of values would only slow the next run's start.
    std::process::exit(0);
}
