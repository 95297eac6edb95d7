//! What one round knows when it acts, and what follows from that for the gate and the snapshot.

use std::time::Duration;

use super::division::{Claim, total};
use super::estimate::Estimate;
use super::law::{Bytes, Demand, Lines, signed};
use super::pressure::Pressure;
use super::snapshot::Reason;
use crate::memory::Reading;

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

    /// The gate's credit when little or no `room` is left. `None` opens the gate.
    pub(super) fn credit_when_short(&self, room: Bytes, effort: Effort) -> Option<Bytes> {
        let slack = self.estimate.purgeable + self.estimate.compactable;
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

    pub(super) fn pressure(&self, lately_evicted: Bytes) -> Pressure {
        let Self { lines, estimate, .. } = *self;
        let stranded = (self.demand.stranded - lines.allowance()).max(0);
        let short = estimate.live + stranded - lines.target;
        if short > lines.noise() && self.spare() <= lines.noise() {
            Pressure::Critical
        } else if lately_evicted > lines.slice() {
            Pressure::Elevated
        } else {
            Pressure::Normal
        }
    }
}
