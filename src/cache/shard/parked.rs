//! An entry that eviction met while it was pinned. It waits beside the table for its last handle.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use super::record::Anchor;
use super::storage::Terms;
use super::timers::{Lease, Time};
use crate::policy::Mark;

/// A parked entry, which is still under its key.
pub(crate) struct Parked<K, V> {
    pub(crate) anchor: Anchor<(K, V)>,
    pub(crate) terms: Terms,
    /// Its place in the policy, if it has been in the table.
    pub(crate) earned: Option<Mark>,
    // Hits write these two under the shared lock. They guard no other memory.
    pub(crate) deadline: AtomicU64,
    pub(crate) used: AtomicBool,
}

impl<K, V> Parked<K, V> {
    pub(crate) fn entry(&self) -> &(K, V) {
        &self.anchor.record().entry
    }

    pub(crate) fn deadline(&self) -> Time {
        self.deadline.load(Relaxed)
    }

    pub(crate) fn lease(&self) -> Lease {
        Lease { deadline: self.deadline(), ..self.terms.lease }
    }

    /// Notes a hit, which keeps it from idling until `until`.
    pub(crate) fn touch(&self, until: Option<Time>) {
        if !self.used.load(Relaxed) {
            self.used.store(true, Relaxed);
        }
        if let Some(until) = until {
            self.deadline.fetch_max(until.min(self.terms.lease.limit), Relaxed);
        }
    }
}
