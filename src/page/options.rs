//! How one reader uses the cache.

use crate::Error;
use crate::cache::Injection;

/// Whether a reader takes from the cache and adds to it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum CacheMode {
    /// Serve hits, and store what is fetched.
    #[default]
    Use,
    /// Serve hits, but store nothing and leave the eviction order alone. For scans.
    Passive,
    /// Read from the source only.
    Bypass,
}

/// How one reader uses the cache.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[must_use]
pub struct ReaderOptions {
    pub(super) mode: CacheMode,
    injection: (f64, u64),
}

impl ReaderOptions {
    /// The defaults.
    pub fn new() -> Self {
        Self::default()
    }

    /// Whether the reader takes from the cache and adds to it. By default it does both.
    pub fn mode(self, mode: CacheMode) -> Self {
        Self { mode, ..self }
    }

    /// Evicts a block just before the reader looks for it, with the given probability, to test
    /// callers. A probability outside 0 to 1 makes opening fail.
    pub fn inject_evictions(self, probability: f64, seed: u64) -> Self {
        Self { injection: (probability, seed), ..self }
    }

    pub(super) fn injection(self) -> Result<Option<Injection>, Error> {
        let (probability, seed) = self.injection;
        crate::error::check_ratio("inject_evictions", probability)?;
        Ok(Injection::new(probability, seed))
    }
}
