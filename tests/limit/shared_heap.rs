//! The limit in a program that keeps small objects of its own, judged by the kernel's peak RSS.

use std::time::Duration;

use bellows_cache::{Cache, Governor, Weigh, allocation_size};

use crate::common::values::{self, Keeps, Kind, Squeeze};
use crate::common::workload::{Plan, Report};
use crate::common::{MIB, assert_limit_held, in_child, kernel};

const LIMIT: u64 = 160 * MIB;
const BURST_SHARE: f64 = 0.55;

/// Returns the cache's smallest size, as a share of what fits beside the program and its burst.
fn squeeze(keeps: Keeps, one_allocation: bool, run: impl FnOnce(&Squeeze<'_>) -> Report) -> f64 {
    let governor = Governor::builder().limit(LIMIT).history_window(Duration::from_millis(250));
    let (governor, own) = (governor.start().unwrap(), kernel::status("RssAnon:"));
    let (sizes, hold) = (200..=200, Duration::from_millis(100));
    let plan = &Plan { limit: LIMIT, sizes, trace: Vec::new(), one_allocation, threads: 1, hold };
    let report = run(&Squeeze { governor: Some(&governor), plan, burst_share: BURST_SHARE, keeps });
    assert_limit_held(LIMIT);
    let snapshot = governor.snapshot();
    assert_eq!(snapshot.warnings, []);
    let kept = match keeps {
        Keeps::Nothing => 0,
        Keeps::Own(period) | Keeps::Cached(period) => report.usage_before / period,
    };
    // Code is paged in as it runs, and older versions of jemalloc round a huge allocation far up.
    let (code, burst) = (kernel::status("RssFile:"), (LIMIT as f64 * BURST_SHARE) as u64);
    let burst = if one_allocation { allocation_size(burst as usize) } else { burst };
    report.least_usage_during as f64 / (snapshot.target - own - code - kept - burst) as f64
}

fn keeps_most_of_what_fits(kind: Kind, keeps: Keeps, one_allocation: bool) {
    in_child(|| {
        let share = squeeze(keeps, one_allocation, |squeeze| squeeze.run(kind, |_| ()).unwrap());
        assert!(share >= 0.75, "it kept {share:.2} of what fits");
    });
}

macro_rules! cases {
    ($($values:ident: $kind:ident),*) => {$(
        mod $values {
            cases!(@each $kind;
                alone_in_pieces: Nothing, false;
                alone_at_once: Nothing, true;
                beside_1_in_100_in_pieces: Own(100), false;
                beside_1_in_100_at_once: Own(100), true;
                beside_1_in_10_in_pieces: Own(10), false;
                beside_1_in_10_at_once: Own(10), true;
            );
        }
    )*};
    (@each $kind:ident; $($name:ident: $keeps:expr, $one_allocation:expr;)*) => {$(
        #[test]
        fn $name() {
            use super::Keeps::*;
            super::keeps_most_of_what_fits(super::Kind::$kind, $keeps, $one_allocation);
        }
    )*};
}

cases!(bytes: Bytes, arcs: Arc, rows: Row, hash_maps: HashMap, tree_maps: TreeMap, json: Json);

fn holds_beside_held_values(kind: Kind, one_allocation: bool) {
    let run = |squeeze: &Squeeze<'_>| squeeze.run(kind, |_| ()).unwrap();
    in_child(|| _ = squeeze(Keeps::Cached(100), one_allocation, run));
}

#[test]
fn the_program_holds_1_cached_arc_in_100() {
    holds_beside_held_values(Kind::Arc, false);
}

#[test]
fn the_program_holds_1_cached_row_in_100() {
    holds_beside_held_values(Kind::Row, true);
}

#[test]
fn rows_move_behind_a_weigher_that_says_how() {
    in_child(|| {
        let builder = Cache::builder().weigher(|_, _| 500).compact_with(Weigh::compact);
        let run = |squeeze: &Squeeze<'_>| squeeze.run_with(builder, values::row, |_| ()).unwrap();
        let share = squeeze(Keeps::Own(100), false, run);
        assert!(share >= 0.75, "it kept {share:.2} of what fits");
    });
}
