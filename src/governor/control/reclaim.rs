//! Planning how free memory gets back to the kernel, once a round's evictions are done.

use crate::governor::demand::estimate::Estimate;
use crate::governor::demand::law::{Bytes, Demand, Lines};

/// A busy program can free as much as a purge returns. Before the gate lets it on regardless, this
/// many purges must fail while it is held.
const FUTILE_PURGES_WHILE_HOLDING: u32 = 4;

#[derive(Clone, Copy)]
pub(crate) struct Situation {
    pub(crate) lines: Lines,
    pub(crate) estimate: Estimate,
    pub(crate) demand: Demand,
    /// Reserved, and not yet in use.
    pub(crate) promised: Bytes,
    pub(crate) has_heap_stats: bool,
    /// The real bytes that this round has evicted, and whether jemalloc missed some of them.
    pub(crate) evicted: Bytes,
    pub(crate) is_off_heap: bool,
    /// Some cache has more to give in the next round.
    pub(crate) is_unfinished: bool,
    /// The gate has too little room to hand out.
    pub(crate) is_holding: bool,
    /// A thread has waited at the gate a moment ago, and the caches can still evict.
    pub(crate) is_hurried: bool,
    /// The last purges of this tick that seemed to return nothing.
    pub(crate) futile_purges: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Reclaim {
    Nothing,
    /// Return the pages that are wholly free.
    Purge,
    /// First move values together, until about this many bytes more are in such pages.
    CompactAndPurge(Bytes),
}

pub(crate) fn plan(now: &Situation) -> Reclaim {
    let Situation { lines, estimate, demand, .. } = *now;
    // The room that is kept for a recent peak is of use only if its pages have been returned.
    let expected = (estimate.untouched + now.promised).max(demand.peak - estimate.other);
    let over = estimate.charged + expected - lines.target;
    let left_after_purge = over - estimate.purgeable;
    // Closing a few holes takes many times as long as evicting as many bytes. Below the slack line
    // they hold nobody up, so they can wait until the burst is over.
    let can_wait = now.is_hurried && left_after_purge - now.evicted <= lines.allowance();
    let holes = estimate.compactable.min(left_after_purge);
    if !now.is_unfinished && !can_wait && holes > lines.worth_returning() {
        return Reclaim::CompactAndPurge(left_after_purge.min(lines.slice()));
    }
    let is_worthwhile = match now.has_heap_stats {
        // Free pages that were never touched hide as much real demand, so they count twice.
        true => {
            now.is_off_heap
                || estimate.purgeable + now.evicted > lines.worth_returning()
                    && over + estimate.purgeable > 0
        }
        false => now.evicted > 0,
    };
    let most_futile = if now.is_holding { FUTILE_PURGES_WHILE_HOLDING } else { 1 };
    let may_work = now.evicted > 0 || now.is_unfinished || now.futile_purges < most_futile;
    if is_worthwhile && may_work { Reclaim::Purge } else { Reclaim::Nothing }
}

#[cfg(test)]
mod tests {
    use super::Reclaim::{CompactAndPurge, Nothing, Purge};
    use super::*;

    /// The target is 8000. Slack from 160 is worth returning, and a slice is 312.
    fn at(charged: Bytes, purgeable: Bytes, compactable: Bytes) -> Situation {
        Situation {
            lines: Lines::new(10_000, 0.2),
            estimate: Estimate { charged, purgeable, compactable, ..Estimate::default() },
            demand: Demand { peak: 0, imminent: 0, stranded: 0 },
            promised: 0,
            has_heap_stats: true,
            evicted: 0,
            is_off_heap: false,
            is_unfinished: false,
            is_holding: false,
            is_hurried: false,
            futile_purges: 0,
        }
    }

    #[test]
    fn each_case_gets_its_remedy() {
        let (roomy, tight, holed) = (at(4000, 1000, 1000), at(8400, 400, 0), at(8250, 0, 900));
        let peak = Demand { peak: 3500, ..roomy.demand };
        for (case, situation, remedy) in [
            ("slack with room to spare", roomy, Nothing),
            ("too little slack", at(8400, 100, 100), Nothing),
            ("free pages above the target", tight, Purge),
            ("untouched free pages may hide demand", at(7700, 400, 0), Purge),
            ("room for a reservation", Situation { promised: 3500, ..roomy }, Purge),
            ("room for a recent peak", Situation { demand: peak, ..roomy }, Purge),
            ("holes above the target", holed, CompactAndPurge(250)),
            ("a slice of them at a time", at(9000, 0, 900), CompactAndPurge(312)),
            (
                "holes, while eviction goes on",
                Situation { is_unfinished: true, evicted: 300, ..holed },
                Purge,
            ),
            ("holes, during a burst", Situation { is_hurried: true, ..holed }, Nothing),
            (
                "a few holes that take the charge past the slack line, during a burst",
                Situation { is_hurried: true, ..at(8800, 0, 400) },
                CompactAndPurge(312),
            ),
            (
                "the same once an eviction has taken it back",
                Situation { is_hurried: true, evicted: 300, ..at(8800, 0, 400) },
                Purge,
            ),
            ("a purge that returned nothing", Situation { futile_purges: 1, ..tight }, Nothing),
            (
                "the same with threads held",
                Situation { futile_purges: 1, is_holding: true, ..tight },
                Purge,
            ),
            (
                "the same four times",
                Situation { futile_purges: 4, is_holding: true, ..tight },
                Nothing,
            ),
            (
                "an eviction from C's heap",
                Situation { is_off_heap: true, evicted: 1, ..roomy },
                Purge,
            ),
            ("no statistics", Situation { has_heap_stats: false, ..tight }, Nothing),
            (
                "no statistics, and an eviction",
                Situation { has_heap_stats: false, evicted: 1, ..roomy },
                Purge,
            ),
        ] {
            assert_eq!(plan(&situation), remedy, "{case}");
        }
    }
}
