//! What a cache brings to a division of the budget.

use std::sync::Arc;

use super::curve::MissRatioCurve;

/// What one cache holds and may be given, in real bytes.
#[derive(Clone, Debug, Default)]
pub(crate) struct Needs {
    pub(crate) min: u64,
    pub(crate) max: u64,
    pub(crate) pinned: u64,
    pub(crate) usage: u64,
    pub(crate) refused: u64,
    pub(crate) weight: Option<f64>,
    pub(crate) benefit: Option<Benefit>,
}

/// What memory is worth to one cache.
#[derive(Clone, Debug)]
pub(crate) struct Benefit {
    pub(crate) curve: Arc<MissRatioCurve>,
    /// Its traffic, times the cost of a miss.
    pub(crate) stake: f64,
    /// Real bytes for each byte of the curve.
    pub(crate) scale: f64,
}

impl Benefit {
    /// The sizes at which the curve bends, with the loss at each.
    pub(crate) fn bends(&self) -> impl Iterator<Item = (u64, f64)> {
        let real =
            |&(size, ratio): &(u64, f64)| ((size as f64 * self.scale) as u64, self.stake * ratio);
        self.curve.points().iter().map(real)
    }

    pub(crate) fn loss(&self, size: u64) -> f64 {
        self.stake * self.curve.miss_ratio((size as f64 / self.scale).round() as u64)
    }
}

impl Needs {
    /// What no pressure takes away.
    pub(crate) fn floor(&self) -> u64 {
        self.min.max(self.pinned).min(self.max)
    }
}

/// A sum that cannot overflow.
pub(crate) fn total(figures: impl IntoIterator<Item = u64>) -> u64 {
    figures.into_iter().fold(0, u64::saturating_add)
}
