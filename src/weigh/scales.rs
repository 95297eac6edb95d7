//! A cache's weigher, with the corrections that its settings and its experience add.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use super::by_clone::{ClonedTypes, UNMEASURED};
use super::weigher::sealed::Sealed;
use crate::Error;
use crate::heap::{self, Compactor};

/// One dropped entry in this many is checked against its weight, once the first few have been.
const AUDIT_PERIOD: u64 = 32;
/// The surcharge is the mean of about this many audits.
const AUDIT_MEMORY: u64 = 64;

pub(crate) type CompactValue<V> = Box<dyn Fn(&mut V, &mut Compactor) + Send + Sync>;

pub(crate) struct Scales<K, V> {
    weigher: Box<dyn Sealed<K, V>>,
    compact_value: Option<CompactValue<V>>,
    /// Only where something is weighed by its clone.
    audit: Option<Audit>,
}

/// A clone does not show what it shares with the original, but dropping the last of them does.
/// These are estimates, so a lost update does no harm.
#[derive(Default)]
struct Audit {
    drops: AtomicU64,
    audits: AtomicU64,
    /// The mean bytes that a dropped entry freed beyond its weight.
    surcharge: AtomicU64,
    has_seen_weight: AtomicBool,
}

impl<K, V> Scales<K, V> {
    pub(crate) fn new(
        weigher: Box<dyn Sealed<K, V>>,
        compact_value: Option<CompactValue<V>>,
    ) -> Result<Self, Error> {
        let mut cloned = ClonedTypes::default();
        weigher.cloned_types(&mut cloned);
        cloned.check()?;
        Ok(Self { weigher, compact_value, audit: (!cloned.is_empty()).then(Audit::default) })
    }

    #[inline]
    pub(crate) fn weighs_by_clone(&self) -> bool {
        self.audit.is_some()
    }

    #[inline]
    pub(crate) fn weigh(&self, key: &K, value: &V) -> u64 {
        let weight = self.weigher.weigh(key, value);
        self.audit.as_ref().map_or(weight, |audit| audit.correct(weight))
    }

    /// Moves whichever parts of an entry are given.
    #[inline]
    pub(crate) fn compact(&self, key: Option<&mut K>, value: Option<&mut V>, to: &mut Compactor) {
        if let Some(key) = key.filter(|_| std::mem::needs_drop::<K>()) {
            self.weigher.compact_key(key, to);
        }
        match (value, &self.compact_value) {
            (Some(value), Some(compact)) => compact(value, to),
            (Some(value), None) => self.weigher.compact_value(value, to),
            (None, _) => {}
        }
    }

    /// Starts to fetch what dropping or moving `value` will touch.
    #[inline]
    pub(crate) fn expect(&self, value: &V) {
        if std::mem::needs_drop::<V>() {
            self.weigher.expect_drop(value);
        }
    }

    /// Whether the next entry should be dropped in an [`audit`](Self::audit).
    #[inline]
    pub(crate) fn is_audit_due(&self) -> bool {
        self.audit.as_ref().is_some_and(|audit| {
            let drops = audit.drops.fetch_add(1, Relaxed);
            drops < AUDIT_MEMORY || drops.is_multiple_of(AUDIT_PERIOD)
        })
    }

    /// The weight without the surcharge, which an [`audit`](Self::audit) compares with.
    pub(crate) fn bare_weight(&self, (key, value): &(K, V)) -> u64 {
        self.weigher.weigh(key, value)
    }

    /// Runs `drop_entry` for an entry of that bare `weight`, and learns from what it frees.
    #[cold]
    pub(crate) fn audit(&self, weight: u64, drop_entry: impl FnOnce()) {
        let freed = u64::try_from(-heap::net_allocated(drop_entry).1).unwrap_or(0);
        // Less than its weight means that the program still holds the value.
        if let Some((audit, excess)) = self.audit.as_ref().zip(freed.checked_sub(weight)) {
            let count = (audit.audits.fetch_add(1, Relaxed) + 1).min(AUDIT_MEMORY);
            let earlier = audit.surcharge.load(Relaxed) * (count - 1);
            audit.surcharge.store((earlier + excess) / count, Relaxed);
        }
    }
}

impl Audit {
    fn correct(&self, weight: u64) -> u64 {
        let has_seen_weight = self.has_seen_weight.load(Relaxed);
        if weight > 0 && !has_seen_weight {
            self.has_seen_weight.store(true, Relaxed);
        }
        // If no clone has allocated anything so far, the type is probably a handle.
        if weight == 0 && !has_seen_weight && self.audits.load(Relaxed) == 0 {
            return UNMEASURED;
        }
        weight.saturating_add(self.surcharge.load(Relaxed))
    }
}
