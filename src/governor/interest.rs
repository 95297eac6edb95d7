//! Keeping each cache's curve and traffic up to date, for the division.

use std::sync::Arc;

use super::curve::MissRatioCurve;
use super::division::Benefit;
use super::roster::{Member, Roster};

/// A governor asks each cache for its curve once in this many ticks.
pub(super) const TICKS_PER_REFRESH: u64 = 4;
/// The part of the old traffic figure that each refresh keeps.
const SMOOTHING: f64 = 0.7;

#[derive(Clone, Debug, Default)]
pub(super) struct Interest {
    curve: Option<Arc<MissRatioCurve>>,
    /// Lookups for each unit of the divider's time.
    traffic: f64,
    miss_cost: f64,
    refreshed: f64,
}

impl Interest {
    pub(super) fn benefit(&self, scale: f64) -> Option<Benefit> {
        let curve = Arc::clone(self.curve.as_ref()?);
        Some(Benefit { curve, stake: self.traffic * self.miss_cost, scale })
    }

    pub(super) fn traffic(&self) -> f64 {
        self.traffic
    }
}

impl Roster {
    /// Asks `member` for its curve. `now` is in any unit that all members share.
    pub(super) fn refresh(&self, member: &Member, now: f64, fair_share: u64) {
        let ask = |cache: &dyn super::Elastic| {
            let curve =
                cache.weight().is_none().then(|| cache.miss_ratio_curve(fair_share)).flatten();
            (curve.map(Arc::new), cache.miss_cost())
        };
        let Some((curve, miss_cost)) = self.call(member, ask) else { return };
        let _section = crate::allocator::Section::anonymous();
        let mut interest = member.interest.lock();
        let mut traffic = interest.traffic;
        if let Some((new, old)) = curve.as_ref().zip(interest.curve.as_ref())
            && now > interest.refreshed
        {
            let latest =
                new.lookups().saturating_sub(old.lookups()) as f64 / (now - interest.refreshed);
            traffic = traffic * SMOOTHING + latest * (1.0 - SMOOTHING);
        }
        let miss_cost = if is_usable_factor(miss_cost) { miss_cost } else { 1.0 };
        *interest = Interest { curve, traffic, miss_cost, refreshed: now };
    }
}

/// Whether a weight or a cost can be computed with.
pub(super) fn is_usable_factor(factor: f64) -> bool {
    (1e-9..=1e9).contains(&factor)
}

/// Checks the two settings that steer a division.
pub(crate) fn check_factors(weight: Option<f64>, miss_cost: f64) -> Result<(), crate::Error> {
    let factors = [("weight", weight.unwrap_or(1.0)), ("miss_cost", miss_cost)];
    match factors.into_iter().find(|(_, factor)| !is_usable_factor(*factor)) {
        Some((name, factor)) => {
            Err(crate::Error::setting(name, format!("{factor} is not from 1e-9 to 1e9")))
        }
        None => Ok(()),
    }
}
