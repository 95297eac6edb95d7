//! A cache's place under a governor.

use std::sync::Arc;

use super::roster::Member;
use super::{Elastic, Governor};
use crate::Error;

/// Keeps an [`Elastic`] governed. Dropping it waits, for a second at most, until the governor's
/// last call has returned.
#[derive(Debug)]
#[must_use = "the cache leaves the governor when this is dropped"]
pub struct Registration {
    governor: Governor,
    member: Arc<Member>,
}

impl Governor {
    /// Governs a cache or buffer pool of another make. It is given a first capacity before this
    /// returns. Caches of this crate register themselves when they are built.
    ///
    /// # Errors
    /// If its minimum is above its maximum, or all the minimums together exceed the limit less its
    /// free share.
    pub fn register(&self, cache: Arc<dyn Elastic>) -> Result<Registration, Error> {
        let snapshot = self.shared().snapshot();
        let member = self.shared().roster.join(cache, snapshot.budget, snapshot.target)?;
        self.shared().call_governor();
        Ok(Registration { governor: self.clone(), member })
    }
}

impl Registration {
    /// Checks a new minimum against the others, and books it.
    pub(crate) fn set_min_size(&self, bytes: u64) -> Result<(), Error> {
        let shared = self.governor.shared();
        shared.roster.set_min_size(&self.member, bytes, shared.snapshot().target)
    }

    /// Asks for a new division, after the bounds have changed.
    pub(crate) fn reconsider(&self) {
        self.governor.shared().call_governor();
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        if !self.governor.shared().is_orphaned() {
            self.governor.shared().roster.leave(&self.member);
        }
    }
}
