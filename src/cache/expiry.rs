//! How long entries live, and reclaiming those whose time is up.

use std::hash::{BuildHasher, Hash};
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use crossbeam_utils::CachePadded;

use super::core::Core;
use super::departures::Departures;
use super::locked::Locked;
use super::stats::RemovalCause;
use super::timers::{Lease, NEVER, Time};
use crate::clock::{SharedClock, nanos};

/// Expired entries removed in one hold of a lock.
const BATCH: usize = 128;

pub(super) type Lifetime<K, V> = Box<dyn Fn(&K, &V) -> Option<Duration> + Send + Sync>;

pub(super) struct Expiry {
    clock: SharedClock,
    time_to_live: Option<Duration>,
    time_to_idle: Option<Duration>,
    /// No deadline in any shard is earlier. A shard writes its own bound and then reads this; a
    /// search resets this and then reads theirs. With SeqCst, one of the two sees the other.
    earliest: CachePadded<AtomicU64>,
    earliest_by_shard: Box<[AtomicU64]>,
}

impl Expiry {
    pub(super) fn new(
        clock: SharedClock,
        time_to_live: Option<Duration>,
        time_to_idle: Option<Duration>,
        shards: usize,
    ) -> Self {
        let earliest_by_shard = (0..shards).map(|_| NEVER.into()).collect();
        let earliest = CachePadded::new(NEVER.into());
        Self { clock, time_to_live, time_to_idle, earliest, earliest_by_shard }
    }

    pub(super) fn now(&self) -> Time {
        nanos(self.clock.now()).min(NEVER - 1)
    }

    #[inline]
    pub(super) fn is_alive(&self, deadline: Time) -> bool {
        deadline == NEVER || self.now() < deadline
    }

    /// The lease of an entry inserted now, or `None` if it would be over at once. The clock is read
    /// only for an entry that can expire.
    #[inline]
    pub(super) fn lease(&self, lifetime: Option<Duration>) -> Option<Lease> {
        let lifetime = lifetime.or(self.time_to_live);
        if lifetime.is_none() && self.time_to_idle.is_none() {
            return Some(Lease::ENDLESS);
        }
        let now = self.now();
        let after = |span: Option<Duration>| span.map_or(NEVER, |s| now.saturating_add(nanos(s)));
        let limit = after(lifetime);
        let deadline = limit.min(after(self.time_to_idle));
        (deadline > now).then_some(Lease { deadline, limit })
    }

    /// The new deadline of an entry used `now`, if use extends it.
    pub(super) fn after_use(&self, now: Time) -> Option<Time> {
        // Never `NEVER`, which would make it an entry with no deadline.
        Some(now.saturating_add(nanos(self.time_to_idle?)).min(NEVER - 1))
    }

    pub(super) fn publish(&self, shard: usize, earliest: Time) {
        self.earliest_by_shard[shard].store(earliest, SeqCst);
        if earliest < self.earliest.load(SeqCst) {
            self.earliest.fetch_min(earliest, SeqCst);
        }
    }

    /// Whether anything may have expired. It reads no clock if nothing has a deadline.
    #[inline]
    pub(super) fn is_due(&self) -> bool {
        !self.is_alive(self.earliest.load(SeqCst))
    }

    /// The shards that may hold expired entries.
    pub(super) fn due_shards(&self) -> Vec<usize> {
        let now = self.now();
        self.earliest.store(NEVER, SeqCst);
        let bounds: Vec<Time> =
            self.earliest_by_shard.iter().map(|time| time.load(SeqCst)).collect();
        self.earliest.fetch_min(bounds.iter().copied().fold(NEVER, Time::min), SeqCst);
        (0..bounds.len()).filter(|&shard| bounds[shard] <= now).collect()
    }
}

impl<K: Hash, V, S: BuildHasher> Core<K, V, S> {
    /// Removes what has expired by now, and returns how many entries that was.
    pub(super) fn remove_expired(&self, gone: &mut Departures<'_, K, V>) -> usize {
        let mut removed = 0;
        // A fixed time, or steady inserts with a short life could keep us here for good.
        let now = self.expiry.now();
        for index in self.expiry.due_shards() {
            let mut batch = BATCH;
            while batch == BATCH {
                batch = Locked::new(self, index).expire_by(now, BATCH, gone);
                removed += batch;
                gone.flush();
                crate::allocator::report_progress();
            }
        }
        removed
    }
}

impl<K: Hash, V, S: BuildHasher> Locked<'_, K, V, S> {
    /// Removes up to `most` of this shard's expired entries, and returns how many. Slots may change.
    #[inline]
    pub(super) fn expire(&mut self, most: usize, gone: &mut Departures<'_, K, V>) -> usize {
        if self.entries.timers.earliest() == NEVER {
            return 0;
        }
        let now = self.now();
        self.expire_by(now, most, gone)
    }

    fn expire_by(&mut self, now: Time, most: usize, gone: &mut Departures<'_, K, V>) -> usize {
        for removed in 0..most {
            let Some(slot) = self.entries.timers.expired(now) else { return removed };
            let hash = self.core.hash(&self.table().get(slot).0);
            self.core.observe_removal(hash);
            gone.push(self.remove(slot, hash, RemovalCause::Expired), RemovalCause::Expired);
            self.trim_after_eviction();
        }
        most
    }

    /// Takes the room of expired entries in this shard or any other, and returns whether it found
    /// any. A shard that another writer holds is passed over.
    #[cold]
    pub(super) fn take_expired(&mut self, gone: &mut Departures<'_, K, V>) -> bool {
        self.expire(1, gone) > 0
            || self.core.expiry.due_shards().into_iter().any(|index| {
                let Some(mut other) = self.try_other(index) else { return false };
                let removed = other.expire(BATCH / 8, gone);
                other.release_if_empty();
                self.take_surplus(&mut other);
                removed > 0
            })
    }
}
