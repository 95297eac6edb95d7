//! What the caches hold at one moment, and resizing them from there.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::division::{Claim, total};
use super::interest::is_usable_factor;
use super::roster::{Member, Roster};
use super::scale::Scale;
use super::snapshot::CacheSnapshot;
use crate::memory::MemorySource;

pub(super) struct Survey<'a> {
    roster: &'a Roster,
    seats: Vec<Seat>,
}

struct Seat {
    member: Arc<Member>,
    /// In bytes as the cache counts them.
    reported: Claim,
    scale: Scale,
}

/// What one resize freed.
pub(super) struct Eviction {
    pub(super) member: Arc<Member>,
    claimed: u64,
    /// As the allocator counted it, if it can.
    pub(super) measured: Option<u64>,
    /// The best guess at the real bytes.
    pub(super) real: u64,
    /// The allocator could have counted it, and saw next to nothing freed.
    pub(super) is_off_heap: bool,
}

/// The outcome of [`Survey::resize`].
#[derive(Default)]
pub(super) struct Resized {
    pub(super) evictions: Vec<Eviction>,
    /// Some cache is still above its share, and giving way.
    pub(super) unfinished: bool,
}

impl Seat {
    fn claim(&self) -> Claim {
        let Claim { min, max, pinned, usage, refused, weight, .. } = self.reported;
        let [min, max, pinned, usage, refused] =
            [min, max, pinned, usage, refused].map(|b| self.scale.real(b));
        let benefit = self.member.interest.lock().benefit(self.scale.factor());
        Claim { min, max, pinned, usage, refused, weight, benefit }
    }

    fn real_usage(&self) -> u64 {
        self.scale.real(self.reported.usage)
    }
}

impl<'a> Survey<'a> {
    pub(super) fn take(roster: &'a Roster) -> Self {
        let seats = roster.members().into_iter().filter_map(|member| {
            let reported = roster.call(&member, |cache| {
                let (max, usage) = (cache.max_size(), cache.usage());
                let (min, pinned) = (cache.min_size().min(max), cache.pinned_usage().min(usage));
                let weight = cache.weight().filter(|&weight| is_usable_factor(weight));
                Claim {
                    min,
                    max,
                    pinned,
                    usage,
                    refused: cache.refused_size(),
                    weight,
                    benefit: None,
                }
            })?;
            member.min_size.store(reported.min, Relaxed);
            let scale = *member.scale.lock();
            Some(Seat { member, reported, scale })
        });
        Self { roster, seats: seats.collect() }
    }

    /// Looks again after a reading, and keeps the larger usage. Either may be the one that the
    /// reading saw, and too small a figure would be remembered as demand for a whole window.
    pub(super) fn confirm(&mut self) {
        for seat in &mut self.seats {
            let usage = self.roster.call(&seat.member, |cache| cache.usage());
            seat.reported.usage = seat.reported.usage.max(usage.unwrap_or(0));
        }
    }

    pub(super) fn claims(&self) -> Vec<Claim> {
        self.seats.iter().map(Seat::claim).collect()
    }

    /// The sum of the minimums, as the caches count them.
    pub(super) fn minimums(&self) -> u64 {
        total(self.seats.iter().map(|seat| seat.reported.min))
    }

    /// Scales the minimums down alike, until they add up to `budget`.
    pub(super) fn reduce_minimums(&mut self, budget: u64) {
        let minimums = u128::from(self.minimums().max(budget).max(1));
        for Claim { min, .. } in self.seats.iter_mut().map(|seat| &mut seat.reported) {
            *min = (u128::from(*min) * u128::from(budget) / minimums) as u64;
        }
    }

    /// The real bytes in all caches.
    pub(super) fn cached(&self) -> u64 {
        total(self.seats.iter().map(|seat| seat.real_usage()))
    }

    /// Corrects each cache's scale from `evictions`, and from the size of the whole process.
    pub(super) fn calibrate(&mut self, evictions: &[Eviction], memory: u64, process: u64) {
        for Eviction { member, claimed, measured, .. } in evictions {
            member.scale.lock().learn(*claimed, measured.unwrap_or(0), memory);
        }
        for seat in &mut self.seats {
            let mut scale = seat.member.scale.lock();
            // A charge may have no memory behind it yet.
            scale.bound(seat.reported.usage.saturating_sub(seat.reported.pinned), process);
            seat.scale = *scale;
        }
    }

    /// Moves each cache toward its share, evicting about `slice` real bytes in all. A raise
    /// smaller than its part of `noise` is skipped.
    pub(super) fn resize(
        &self,
        shares: &[u64],
        slice: u64,
        noise: u64,
        source: Option<&dyn MemorySource>,
    ) -> Resized {
        let excess = |seat: &Seat, share: u64| seat.real_usage().saturating_sub(share);
        let all_excess = total(self.seats.iter().zip(shares).map(|(s, &share)| excess(s, share)));
        let noise = noise / self.seats.len().max(1) as u64;
        let mut resized = Resized::default();
        // Cuts come first, so that the capacities never add up to more than the budget.
        let mut order: Vec<_> = self.seats.iter().zip(shares).collect();
        order.sort_by_key(|&(seat, &share)| {
            seat.scale.reported(share) > seat.member.capacity.load(Relaxed)
        });
        for (seat, &share) in order {
            let Claim { min, max, usage, .. } = seat.reported;
            let goal = seat.scale.reported(share).min(max);
            let goal =
                if share >= seat.scale.real(seat.reported.floor()) { goal.max(min) } else { goal };
            let capacity = seat.member.capacity.load(Relaxed);
            let jitter = seat.scale.reported(noise).min(goal / 128);
            let is_trifle = (capacity..=capacity.saturating_add(jitter)).contains(&goal)
                && goal > min
                && goal < max;
            if (goal == capacity || is_trifle) && usage <= capacity {
                continue;
            }
            // A small first bite shows what the cache's bytes are worth.
            let is_unknown = !seat.scale.is_measured() && !seat.member.returns.lock().is_off_heap();
            let bite = if source.is_some() && is_unknown { slice / 16 } else { slice };
            let step = u128::from(bite.min(all_excess)) * u128::from(excess(seat, share))
                / u128::from(all_excess.max(1));
            let is_last = step >= u128::from(excess(seat, share));
            let sliced = usage.saturating_sub(seat.scale.reported(step as u64).max(1));
            let next = if is_last { goal } else { goal.max(sliced) };
            let next = next.min(capacity.max(goal));
            let eviction = self.resize_one(seat, next, source);
            resized.unfinished |= next > goal && (eviction.is_some() || next < capacity);
            resized.evictions.extend(eviction);
        }
        resized
    }

    fn resize_one(
        &self,
        seat: &Seat,
        capacity: u64,
        source: Option<&dyn MemorySource>,
    ) -> Option<Eviction> {
        let freed = || source?.freed_by_this_thread();
        let usage = || self.roster.call(&seat.member, |cache| cache.usage());
        seat.member.capacity.store(capacity, Relaxed);
        let cut = || self.roster.call(&seat.member, |cache| cache.own_pages()?.bytes_cut())?;
        let (usage_before, cut_before, freed_before) = (usage()?, cut(), freed());
        self.roster.call(&seat.member, |cache| cache.resize(capacity));
        let measured = freed()
            .zip(freed_before)
            .map(|(after, before)| u64::try_from(after.wrapping_sub(before)).unwrap_or(0));
        let (higher, lower) = cut().zip(cut_before).or_else(|| Some((usage_before, usage()?)))?;
        let claimed = higher.checked_sub(lower).filter(|&bytes| bytes > 0)?;
        let is_off_heap = measured.is_some_and(|freed| !Scale::is_telling(claimed, freed));
        let measured = measured.filter(|_| !is_off_heap);
        let real = measured.unwrap_or(seat.scale.real(claimed));
        Some(Eviction { member: Arc::clone(&seat.member), claimed, measured, real, is_off_heap })
    }

    pub(super) fn snapshots(&self) -> Vec<CacheSnapshot> {
        let snapshot = |seat: &Seat| CacheSnapshot {
            name: Arc::clone(&seat.member.name),
            budget: seat.member.capacity.load(Relaxed),
            usage: seat.reported.usage,
            pinned_usage: seat.reported.pinned,
            min_size: seat.member.min_size(),
            max_size: seat.reported.max,
            real_usage: seat.real_usage(),
        };
        self.seats.iter().map(snapshot).collect()
    }
}
