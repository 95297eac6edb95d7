//! Conditions under which the limit may not hold, and what to do about each.

use std::collections::HashSet;
use std::fmt;
use std::sync::Arc;

/// Something that weakens the promise to stay under the limit. Its text names the remedy.
///
/// Each is listed in [`Snapshot::warnings`](crate::Snapshot::warnings) for as long as it applies,
/// and is logged once through `tracing`.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Warning {
    /// A cache's small values do not know how to move, so they share pages with the program.
    #[non_exhaustive]
    ImmovableValues {
        /// The cache's name.
        cache: Arc<str>,
    },
    /// No addresses could be reserved for the caches, so all values share pages with the program.
    NoPagesOfTheirOwn,
}

impl fmt::Display for Warning {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::ImmovableValues { cache } => write!(
                f,
                "the values of the cache {cache:?} cannot move, so evicting them may return no \
                 memory; use `#[derive(Weigh)]` or `weigh_values_by_clone()`, or beside a \
                 `weigher`, `compact_with(Weigh::compact)`"
            ),
            Self::NoPagesOfTheirOwn => f.write_str(
                "no addresses could be reserved for cached values, so evicting small ones may \
                 return no memory; lift `ulimit -v` and `ulimit -d`",
            ),
        }
    }
}

/// The warnings that apply now, and those that have been logged.
#[derive(Debug, Default)]
pub(super) struct Warnings {
    current: Vec<Warning>,
    logged: HashSet<Warning>,
}

impl Warnings {
    pub(super) fn set(&mut self, warnings: impl Iterator<Item = Warning>) {
        self.current = warnings.collect();
        for warning in &self.current {
            if self.logged.insert(warning.clone()) {
                tracing::warn!(%warning, "the memory limit may not hold");
            }
        }
    }

    pub(super) fn current(&self) -> Vec<Warning> {
        self.current.clone()
    }
}
