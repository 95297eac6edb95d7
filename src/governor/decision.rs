//! What one round knows when it acts, and what follows from that for the gate and the snapshot.

use std::time::Duration;

use super::division::{Claim, total};
use super::estimate::Estimate;
use super::law::{Bytes, Demand, Lines, signed};
use super::pressure::Pressure;
use super::snapshot::Reason;
use crate::memory::Reading;

/// How long another governed process may take to make room.
const TIME_TO_GIVE_WAY: Duration = Duration::from_secs(1);

pub(super) struct Decision {
    pub(super) now: Duration,
    pub(super) reading: Reading,
    pub(super) lines: Lines,
    pub(super) estimate: Estimate,
    pub(super) demand: Demand,
    /// Reserved, and not yet in use.
    pub(super) promised: Bytes,
    pub(super) budget: u64,
    pub(super) claims: Vec<Claim>,
    pub(super) minimums_reduced: bool,
}

/// What a round did about its decision.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Effort {
    /// Something that the next reading should show, so another round follows at once.
    Worked,
    AwaitingPurge,
    Idle,
}

impl Decision {
    /// What the caches could still give back.
    pub(super) fn spare(&self) -> Bytes {
        signed(total(self.claims.iter().map(|claim| claim.usage.saturating_sub(claim.floor()))))
    }

    /// What the program may grow by before it reaches the gate line.
    pub(super) fn room(&self) -> Bytes {
        self.lines.gate() - self.estimate.charged - self.estimate.untouched
    }

    /// The part of that which the gate may hand out. Free pages are reused without passing it, and
    /// some of them may never have been touched.
    pub(super) fn credit(&self) -> Bytes {
        self.room() - self.estimate.purgeable
    }

    pub(super) fn is_room_short(&self) -> bool {
        self.credit() < self.lines.worth_returning()
    }

    /// The gate's credit when little or no `room` is left for it. `None` opens the gate.
    pub(super) fn credit_when_short(&self, room: Bytes, effort: Effort) -> Option<Bytes> {
        let slack = 2 * self.estimate.purgeable + self.estimate.compactable;
        let least = self.lines.worth_returning();
        match effort {
            Effort::Idle => (self.spare() > 0).then_some(least),
            _ if self.spare() > 0 || room + slack >= least => Some(room),
            _ => None,
        }
    }

    pub(super) fn reason(&self) -> Reason {
        let Self { lines, estimate, demand, budget, .. } = *self;
        let noticeable = |bytes: Bytes| bytes > lines.noise();
        if self.minimums_reduced {
            Reason::MinimumsReduced
        } else if budget >= total(self.claims.iter().map(|claim| claim.max)) && budget > 0 {
            Reason::AtMaximum
        } else if budget <= total(self.claims.iter().map(Claim::floor)) {
            Reason::AtMinimum
        } else if noticeable(lines.target - demand.peak.max(demand.imminent) - signed(budget)) {
            Reason::Fragmentation
        } else if noticeable(demand.peak - demand.imminent) {
            Reason::RecentPeak
        } else if noticeable(self.promised) {
            Reason::Reserved
        } else if noticeable(estimate.untouched) {
            Reason::Untouched
        } else {
            Reason::Demand
        }
    }

    pub(super) fn other_processes(&self) -> Bytes {
        (signed(self.reading.charged) - signed(self.reading.resident)).max(0)
    }

    fn shortfall(&self) -> Bytes {
        let stranded = (self.demand.stranded - self.lines.allowance()).max(0);
        self.estimate.live + stranded - self.lines.target
    }

    /// Whether too much is in use, and the caches have nothing left to give.
    pub(super) fn is_short(&self) -> bool {
        // A governed neighbour keeps its slack above the target, and from here that looks live.
        let slack_of_others = (self.other_processes() / 4).min(self.lines.allowance());
        self.shortfall() - slack_of_others > self.lines.noise()
            && self.spare() <= self.lines.noise()
    }

    pub(super) fn pressure(&self, lately_evicted: Bytes, short_for: Option<Duration>) -> Pressure {
        let lines = self.lines;
        let is_own_doing = self.shortfall() > self.other_processes();
        if short_for.is_some_and(|time| is_own_doing || time >= TIME_TO_GIVE_WAY) {
            Pressure::Critical
        } else if lately_evicted > lines.slice() {
            Pressure::Elevated
        } else {
            Pressure::Normal
        }
    }
}
