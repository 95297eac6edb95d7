//! Counters that many threads add to, without sharing a cache line or an atomic operation.
//!
//! A thread takes a *seat* when it first counts, and keeps it for life. Only that thread writes the
//! seat's stripe, so a load and a store will do. Threads that find no seat share the other stripes.

use std::cell::Cell;
use std::sync::LazyLock;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicUsize};

use crossbeam_utils::CachePadded;

use super::Counter;

const UNSEATED: usize = usize::MAX;
const LEAST_SEATS: usize = 16;
const MOST_SEATS: usize = 256;

static SEATS: LazyLock<usize> = LazyLock::new(|| {
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    (2 * cores).clamp(LEAST_SEATS, MOST_SEATS)
});
/// Release and Acquire pass a stripe's counts from one holder of its seat to the next.
static IS_TAKEN: [AtomicBool; MOST_SEATS] = [const { AtomicBool::new(false) }; MOST_SEATS];

thread_local! {
    /// Even stripes belong to seats, and odd ones are shared.
    static STRIPE: Cell<usize> = const { Cell::new(UNSEATED) };
    static SEAT: Seat = Seat((0..*SEATS).find(|&seat| !IS_TAKEN[seat].swap(true, Acquire)));
}

struct Seat(Option<usize>);

impl Drop for Seat {
    fn drop(&mut self) {
        // Later destructors of this thread may still count.
        STRIPE.set(UNSEATED);
        self.0.inspect(|&seat| IS_TAKEN[seat].store(false, Release));
    }
}

#[cold]
fn choose_stripe() -> usize {
    static STANDING: AtomicUsize = AtomicUsize::new(0);
    let shared = || 2 * (STANDING.fetch_add(1, Relaxed) % *SEATS) + 1;
    STRIPE.set(SEAT.try_with(|seat| seat.0).ok().flatten().map_or_else(shared, |seat| 2 * seat));
    STRIPE.get()
}

/// A `T` of counters for each stripe.
#[derive(Debug)]
pub(crate) struct Striped<T>(Box<[CachePadded<T>]>);

impl<T: Default> Default for Striped<T> {
    fn default() -> Self {
        Self((0..2 * *SEATS).map(|_| CachePadded::default()).collect())
    }
}

impl<T> Striped<T> {
    /// Adds to the counter that `pick` names. It wraps.
    #[inline(always)]
    pub(crate) fn add(&self, pick: impl FnOnce(&T) -> &Counter, amount: u64) {
        let stripe = match STRIPE.get() {
            UNSEATED => choose_stripe(),
            stripe => stripe,
        };
        let Counter(count) = pick(&self.0[stripe]);
        match stripe % 2 {
            0 => count.store(count.load(Relaxed).wrapping_add(amount), Relaxed),
            _ => _ = count.fetch_add(amount, Relaxed),
        }
    }

    pub(crate) fn stripes(&self) -> impl Iterator<Item = &T> {
        self.0.iter().map(|stripe| &**stripe)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_count_is_lost_with_more_threads_than_seats_or_when_seats_change_hands() {
        let (counts, threads) = (Striped::<Counter>::default(), 3 * *SEATS);
        let all_counting = std::sync::Barrier::new(threads);
        let count = || {
            counts.add(|own| own, 1);
            all_counting.wait();
            (1..10_000).for_each(|_| counts.add(|own| own, 1));
        };
        for _ in 0..2 {
            std::thread::scope(|scope| (0..threads).for_each(|_| _ = scope.spawn(count)));
        }
        assert_eq!(counts.stripes().map(Counter::get).sum::<u64>(), 20_000 * threads as u64);
    }
}
