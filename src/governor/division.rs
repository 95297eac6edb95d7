//! Dividing one budget among several caches.

/// What one cache holds and may be given, in real bytes.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Claim {
    pub(super) min: u64,
    pub(super) max: u64,
    pub(super) pinned: u64,
    pub(super) usage: u64,
}

impl Claim {
    /// What no pressure takes away.
    pub(super) fn floor(&self) -> u64 {
        self.min.max(self.pinned).min(self.max)
    }

    /// What the cache could put to use before the next division.
    fn appetite(&self, budget: u64) -> u64 {
        self.usage.saturating_add(self.usage / 4).saturating_add(budget / 32).min(self.max)
    }
}

pub(super) fn total(figures: impl IntoIterator<Item = u64>) -> u64 {
    figures.into_iter().fold(0, u64::saturating_add)
}

/// Minimums first, then equal shares of what each can use, then equal shares of the rest.
pub(super) fn divide(budget: u64, claims: &[Claim]) -> Vec<u64> {
    let mut shares: Vec<u64> = claims.iter().map(Claim::floor).collect();
    raise_evenly(&mut shares, budget, |cache| claims[cache].appetite(budget));
    raise_evenly(&mut shares, budget, |cache| claims[cache].max);
    shares
}

/// Raises the lowest shares to the highest common level that `budget` allows.
fn raise_evenly(shares: &mut [u64], budget: u64, ceiling: impl Fn(usize) -> u64) {
    let ceilings: Vec<u64> = (0..shares.len()).map(ceiling).collect();
    let at = |level: u64, share: u64, ceiling: u64| level.min(ceiling).max(share);
    let (mut affordable, mut too_high) = (0, budget.saturating_add(1));
    while too_high - affordable > 1 {
        let level = affordable.midpoint(too_high);
        let cost = total(shares.iter().zip(&ceilings).map(|(&s, &c)| at(level, s, c)));
        if cost <= budget { affordable = level } else { too_high = level }
    }
    shares.iter_mut().zip(ceilings).for_each(|(share, c)| *share = at(affordable, *share, c));
}
