//! Dividing one budget among several caches.
//!
//! Minimums come first. Caches that have a fixed weight, or no curve, then get shares by weight. The
//! others, counting as a weight of 1 each, compete for their joint share: each further byte goes
//! where it saves most. What nobody gains from is spread over those that can still fill it.

use std::collections::BinaryHeap;
use std::ops::Range;
use std::sync::Arc;

use super::curve::MissRatioCurve;

/// Bytes that a cache already has count this much more, so that noise does not move them.
const INCUMBENCY: f64 = 1.15;

/// What one cache holds and may be given, in real bytes.
#[derive(Clone, Debug, Default)]
pub(super) struct Claim {
    pub(super) min: u64,
    pub(super) max: u64,
    pub(super) pinned: u64,
    pub(super) usage: u64,
    pub(super) refused: u64,
    pub(super) weight: Option<f64>,
    pub(super) benefit: Option<Benefit>,
}

/// What memory is worth to one cache.
#[derive(Clone, Debug)]
pub(super) struct Benefit {
    pub(super) curve: Arc<MissRatioCurve>,
    /// Its traffic, times the cost of a miss.
    pub(super) stake: f64,
    /// Real bytes for each byte of the curve.
    pub(super) scale: f64,
}

impl Benefit {
    /// The sizes at which the curve bends.
    pub(super) fn sizes(&self) -> impl Iterator<Item = u64> {
        self.curve.points().iter().map(|(size, _)| (*size as f64 * self.scale) as u64)
    }

    pub(super) fn loss(&self, size: u64) -> f64 {
        self.stake * self.curve.miss_ratio((size as f64 / self.scale).round() as u64)
    }
}

impl Claim {
    /// What no pressure takes away.
    pub(super) fn floor(&self) -> u64 {
        self.min.max(self.pinned).min(self.max)
    }

    /// What the cache could put to use before the next division.
    fn appetite(&self, budget: u64) -> u64 {
        total([self.usage, self.usage / 4, budget / 16, self.refused]).min(self.max)
    }

    fn competing(&self) -> Option<&Benefit> {
        self.benefit.as_ref().filter(|_| self.weight.is_none())
    }

    /// The size to grow to from `share`, by `spare` at most, that saves most for each byte. It may
    /// lie beyond a plateau, as the size at which a loop fits does.
    fn best_step(&self, share: u64, spare: u64) -> Option<(f64, u64)> {
        let benefit = self.competing()?;
        let (most, present) = (share.saturating_add(spare).min(self.max), benefit.loss(share));
        let held = present - benefit.loss(self.usage.max(share));

        let step = |size: u64| {
            let saved = present - benefit.loss(size);
            ((saved + saved.min(held) * (INCUMBENCY - 1.0)) / (size - share) as f64, size)
        };
        let reachable =
            benefit.sizes().chain([self.usage, most]).filter(|&size| share < size && size <= most);
        reachable.map(step).filter(|(rate, _)| *rate > 0.0).max_by(|a, b| a.0.total_cmp(&b.0))
    }
}

pub(super) fn total(figures: impl IntoIterator<Item = u64>) -> u64 {
    figures.into_iter().fold(0, u64::saturating_add)
}

pub(super) fn divide(budget: u64, claims: &[Claim]) -> Vec<u64> {
    let mut shares: Vec<u64> = claims.iter().map(Claim::floor).collect();
    if claims.iter().any(|claim| claim.competing().is_some()) {
        if claims.iter().any(|claim| claim.competing().is_none()) {
            raise_by_weight(&mut shares, budget, claims, |claim| claim.appetite(budget));
            let competing = shares.iter_mut().zip(claims).filter(|(_, c)| c.competing().is_some());
            competing.for_each(|(share, claim)| *share = claim.floor());
        }
        raise_by_gain(&mut shares, budget, claims, |_, _| ());
    }
    raise_by_weight(&mut shares, budget, claims, |claim| claim.appetite(budget));
    raise_by_weight(&mut shares, budget, claims, |claim| claim.max);
    shares
}

/// Takes the best step of any cache until none gains or the budget is spent. `taken` is told of
/// each step.
pub(super) fn raise_by_gain(
    shares: &mut [u64],
    budget: u64,
    claims: &[Claim],
    mut taken: impl FnMut(&Claim, Range<u64>),
) {
    let mut spare = budget.saturating_sub(total(shares.iter().copied()));
    // Positive floats order as their bits do.
    let bid = |cache: usize, share, spare| {
        claims[cache].best_step(share, spare).map(|(rate, size)| (rate.to_bits(), cache, size))
    };
    let mut bids: BinaryHeap<_> =
        (0..claims.len()).filter_map(|c| bid(c, shares[c], spare)).collect();
    while let Some((_, cache, size)) = bids.pop() {
        let from = shares[cache];
        if let Some(left) = spare.checked_sub(size - from) {
            taken(&claims[cache], from..size);
            (spare, shares[cache]) = (left, size);
        }
        bids.extend(bid(cache, shares[cache], spare));
    }
}

/// Raises the shares that are lowest for their weight, as far as `budget` allows.
fn raise_by_weight(
    shares: &mut [u64],
    budget: u64,
    claims: &[Claim],
    ceiling: impl Fn(&Claim) -> u64,
) {
    let terms: Vec<_> =
        claims.iter().map(|claim| (claim.weight.unwrap_or(1.0), ceiling(claim))).collect();
    // The level is a float, searched by its bits, since weights may differ by any factor.
    let at = |level: u64, share: u64, (weight, ceiling): (f64, u64)| {
        ((f64::from_bits(level) * weight) as u64).min(ceiling).max(share)
    };
    let cost =
        |level| total(shares.iter().zip(&terms).map(|(&share, &terms)| at(level, share, terms)));
    let (mut affordable, mut too_high, mut spent) = (0, f64::MAX.to_bits(), cost(0));
    while too_high - affordable > 1 && spent < budget {
        let level = affordable.midpoint(too_high);
        match cost(level) {
            cost if cost <= budget => (affordable, spent) = (level, cost),
            _ => too_high = level,
        }
    }
    shares.iter_mut().zip(terms).for_each(|(share, terms)| *share = at(affordable, *share, terms));
}
