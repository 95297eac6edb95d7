//! Changing a cache's capacity, and its side of being governed.

use std::convert::Infallible;
use std::hash::{BuildHasher, Hash};
use std::sync::atomic::Ordering::Relaxed;

use super::budget::{Bounds, Cost, Unit};
use super::core::Core;
use super::departures::Departures;
use super::locked::Locked;
use super::stats::RemovalCause;
use super::table::Table;
use crate::allocator::{is_governor, report_progress};
use crate::governor::{Elastic, MissRatioCurve, OwnPages};
use crate::heap::Compactor;
use crate::sync::{Backoff, real_or_model};

/// Entries evicted in one hold of a lock.
pub(super) const EVICTION_BATCH: usize = real_or_model(128, 1);
const ALL_THAT_IS_OVER: Cost = Cost { bytes: u64::MAX, entries: u64::MAX };

impl<K: Hash, V, S: BuildHasher> Core<K, V, S> {
    pub(super) fn rebound<E>(
        &self,
        change: impl FnOnce(&mut Bounds) -> Result<(), E>,
    ) -> Result<(), E> {
        self.budget.rebound(change)?;
        self.shrink(RemovalCause::Capacity, ALL_THAT_IS_OVER);
        Ok(())
    }

    /// After a pin or a charge of `cost` has come or gone, evicts what that left over the capacity.
    /// It does no more, since a cut may be under way that is the governor's to carry out.
    #[inline]
    pub(super) fn make_up_for(&self, cost: Cost) {
        if Unit::BOTH.into_iter().any(|unit| self.budget.room(unit) < 0) {
            self.shrink(RemovalCause::Capacity, cost);
        }
    }

    /// Evicts from the fullest shards until the cache is within its capacity, about `most` is
    /// freed, or only what is held is left.
    fn shrink(&self, cause: RemovalCause, most: Cost) {
        let (mut gone, mut backoff) = (self.departures(), Backoff::default());
        self.remove_expired_if_due(&mut gone);
        for unit in Unit::BOTH {
            let mut left = most.of(unit);
            while left > 0
                && let room @ ..0 = self.budget.room(unit)
            {
                let Some((index, _)) = self.fullest(unit, None) else {
                    if self.budget.used(unit) <= self.budget.held(unit) {
                        break;
                    }
                    // The rest belongs to an insert that began before the cut. Wait for it.
                    backoff.snooze();
                    continue;
                };
                let part = (room.unsigned_abs() >> self.shard_bits).clamp(1, left);
                let mut shard = Locked::new(self, index);
                shard.evict_some((unit, part), EVICTION_BATCH, cause, &mut gone);
                left = left.saturating_add_signed(-shard.surplus(unit));
                // A destructor that the governor runs may resize the cache in its turn.
                if cause == RemovalCause::MemoryPressure || is_governor() {
                    shard.count_as_cut();
                }
                drop(shard);
                gone.flush();
                report_progress();
            }
        }
    }

    fn remove_expired_if_due(&self, gone: &mut Departures<'_, K, V>) {
        if self.expiry.is_due() {
            self.remove_expired(gone);
        }
    }
}

impl<K, V, S> Elastic for Core<K, V, S>
where
    K: Hash + Eq + Send + Sync + 'static,
    V: Send + Sync + 'static,
    S: BuildHasher + Send + Sync + 'static,
{
    fn usage(&self) -> u64 {
        self.budget.used(Unit::Bytes)
    }

    fn resize(&self, capacity: u64) {
        let Ok(()) = self.budget.rebound(|bounds| {
            bounds.granted = capacity;
            Ok::<(), Infallible>(())
        });
        if self.expiry.is_due() {
            let before = self.budget.used(Unit::Bytes);
            self.remove_expired(&mut self.departures());
            self.bytes_cut.fetch_add(before.saturating_sub(self.budget.used(Unit::Bytes)), Relaxed);
        }
        if let Some(placement) = &self.placement {
            placement.zones.fit(self.budget.limit(Unit::Bytes));
            self.cut_by_zones(placement);
        }
        self.shrink(RemovalCause::MemoryPressure, ALL_THAT_IS_OVER);
    }

    fn name(&self) -> &str {
        &self.name
    }

    fn min_size(&self) -> u64 {
        self.budget.bounds().min_size
    }

    fn max_size(&self) -> u64 {
        self.budget.bounds().max_size
    }

    fn pinned_usage(&self) -> u64 {
        self.budget.unevictable()
    }

    fn refused_size(&self) -> u64 {
        self.refused.load(Relaxed)
    }

    fn weight(&self) -> Option<f64> {
        self.weight
    }

    fn miss_cost(&self) -> f64 {
        self.miss_cost
    }

    fn miss_ratio_curve(&self, fair_share: u64) -> Option<MissRatioCurve> {
        self.curve(Some(fair_share))
    }

    fn maintain(&self) {
        self.remove_expired_if_due(&mut self.departures());
        self.adopt_strays();
        self.trim_a_zone();
    }

    fn compact(&self, compactor: &mut Compactor) {
        if std::mem::needs_drop::<(K, V)>() || Table::<(K, V)>::BOXED {
            self.defragment(compactor);
        }
    }

    fn own_pages(&self) -> Option<&dyn OwnPages> {
        Some(self)
    }
}
