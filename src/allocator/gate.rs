//! The credit that allocating threads share, and the place where they wait for more.
//!
//! The governor works in rounds: [`Gate::begin_round`], read the memory, [`Gate::grant`]. A debit
//! made before the round began is in the reading, and one made since is taken off the grant, so
//! none is lost.

use std::time::{Duration, Instant};

use crate::memory::fork;
use crate::sync::atomic::{AtomicBool, AtomicI64, Ordering};
use crate::sync::{Condvar, Mutex};

/// A credit that cannot be spent between two rounds.
const UNLIMITED: i64 = 1 << 60;
/// Caps one debit, so that no run of absurd allocations overflows the credit.
const LARGEST_DEBIT: u64 = 1 << 48;
/// How long the governor may show no progress before waiters give up on it. This outlasts a
/// throttled 100 ms period of the kernel's CPU quota.
const PATIENCE: Duration = Duration::from_millis(250);

#[derive(Debug)]
pub(crate) struct Gate {
    /// AcqRel throughout: a round that sees a debit also sees the allocation made before it.
    credit: AtomicI64,
    /// The credit below which the governor is called, ahead of need. Never negative, so a stale
    /// value can delay only an early call. Relaxed for that reason.
    low_water: AtomicI64,
    /// Always swapped, with AcqRel: a caller that finds it set knows that the round which clears
    /// it will see the caller's debit.
    called: AtomicBool,
    progress: std::sync::atomic::AtomicU64,
    state: Mutex<State>,
    granted: Condvar,
    wanted: Condvar,
    max_wait: Duration,
    process: fork::Generation,
}

#[derive(Debug, Default)]
struct State {
    /// Counts the grants that covered every debit. A waiter leaves on the next one, even if others
    /// have spent it again by the time it wakes.
    grants: u64,
    /// A waiter gave up on the governor at this progress. Nobody waits until it moves on.
    stalled_at: Option<u64>,
    waiting: usize,
    waits: u64,
    waited: Duration,
}

/// The credit as it was when a round began.
pub(crate) struct Round(i64);

impl Gate {
    pub(crate) fn new(max_wait: Duration) -> Self {
        Self {
            credit: AtomicI64::new(UNLIMITED),
            low_water: AtomicI64::new(0),
            called: AtomicBool::new(false),
            progress: 0.into(),
            state: Mutex::default(),
            granted: Condvar::default(),
            wanted: Condvar::default(),
            max_wait,
            process: fork::Generation::current(),
        }
    }

    /// Whether this is a forked child, which has the gate but not the governor's thread.
    pub(crate) fn is_orphaned(&self) -> bool {
        self.process != fork::Generation::current()
    }

    /// Takes `bytes` from the credit, and returns whether it covered them.
    pub(crate) fn debit(&self, bytes: u64) -> bool {
        let bytes = bytes.min(LARGEST_DEBIT) as i64;
        let left = self.credit.fetch_sub(bytes, Ordering::AcqRel).wrapping_sub(bytes);
        if left < self.low_water.load(Ordering::Relaxed) {
            self.call_governor();
        }
        left >= 0
    }

    /// Waits until the debits so far are covered, the governor stalls, or `max_wait` has passed.
    pub(crate) fn wait(&self) {
        let mut state = self.state.lock();
        if self.is_stalled(&state) || self.credit.load(Ordering::Acquire) >= 0 {
            return;
        }
        let (grants, start) = (state.grants, Instant::now());
        state.waiting += 1;
        while state.grants == grants
            && !self.is_stalled(&state)
            && let Some(left) = self.max_wait.checked_sub(start.elapsed())
        {
            let progress = self.progress.load(Ordering::Relaxed);
            let timed_out;
            (state, timed_out) = self.granted.wait_for(state, left.min(PATIENCE));
            let no_sign =
                state.grants == grants && self.progress.load(Ordering::Relaxed) == progress;
            if timed_out && no_sign && left >= PATIENCE {
                state.stalled_at = Some(progress);
                self.granted.notify_all();
            }
        }
        state.waiting -= 1;
        state.waits += 1;
        state.waited = state.waited.saturating_add(start.elapsed());
    }

    fn is_stalled(&self, state: &State) -> bool {
        state.stalled_at == Some(self.progress.load(Ordering::Relaxed))
    }

    /// Makes the governor run a round soon.
    pub(crate) fn call_governor(&self) {
        if !self.is_orphaned() && !self.called.swap(true, Ordering::AcqRel) {
            // The governor checks `called` under the lock. Once we have held it, the governor has
            // either not checked yet or is asleep.
            drop(self.state.lock());
            self.wanted.notify_all();
        }
    }

    /// Rests the governor until it is called, for `timeout` at most.
    pub(crate) fn rest(&self, timeout: Duration) {
        let state = self.state.lock();
        if !self.called.load(Ordering::Acquire) {
            drop(self.wanted.wait_for(state, timeout));
        }
    }

    /// Only one thread may run rounds.
    pub(crate) fn begin_round(&self) -> Round {
        self.called.swap(false, Ordering::AcqRel);
        Round(self.credit.load(Ordering::Acquire))
    }

    /// Sets the credit to `room`, less the debits since `round` began. `None` opens the gate.
    pub(crate) fn grant(&self, round: Round, room: Option<i64>) {
        let room = room.unwrap_or(UNLIMITED).clamp(-UNLIMITED, UNLIMITED);
        let low_water = (room / 2).max(0);
        self.low_water.store(low_water, Ordering::Relaxed);
        let change = room.wrapping_sub(round.0);
        // Under the lock, or a debit made just after this could wait on `grants` and be let through.
        let mut state = self.state.lock();
        let credit = self.credit.fetch_add(change, Ordering::AcqRel).wrapping_add(change);
        if credit < low_water {
            self.called.swap(true, Ordering::AcqRel);
        }
        if credit >= 0 {
            state.grants += 1;
            state.stalled_at = None;
            drop(state);
            self.granted.notify_all();
        }
    }

    pub(crate) fn report_progress(&self) {
        self.progress.fetch_add(1, Ordering::Relaxed);
    }

    /// The threads that are waiting now.
    pub(crate) fn waiting(&self) -> usize {
        self.state.lock().waiting
    }

    /// How often threads have waited, and for how long in all.
    pub(crate) fn waits(&self) -> (u64, Duration) {
        let state = self.state.lock();
        (state.waits, state.waited)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn overdrawn(max_wait: Duration) -> Gate {
        let gate = Gate::new(max_wait);
        gate.grant(gate.begin_round(), Some(10));
        assert!(gate.debit(10));
        assert!(!gate.debit(1));
        gate
    }

    #[test]
    fn a_silent_governor_is_waited_for_once() {
        let gate = overdrawn(Duration::MAX);
        (0..100).for_each(|_| gate.wait());
        assert_eq!(gate.waits().0, 1);
        gate.report_progress();
        gate.wait();
        assert_eq!(gate.waits().0, 2, "once heard from, it is waited for again");
    }

    #[test]
    fn the_cap_ends_a_wait_although_the_governor_makes_progress() {
        let gate = overdrawn(PATIENCE * 2);
        std::thread::scope(|scope| {
            let waiter = scope.spawn(|| gate.wait());
            while !waiter.is_finished() {
                gate.report_progress();
                std::thread::sleep(Duration::from_millis(1));
            }
        });
        assert!(gate.waits().1 >= PATIENCE * 2, "it gave up early");
    }

    #[test]
    fn debits_during_a_round_come_off_its_grant() {
        let gate = overdrawn(Duration::ZERO);
        let round = gate.begin_round();
        gate.debit(70);
        gate.grant(round, Some(100));
        assert!(gate.debit(30));
        assert!(!gate.debit(1));
    }
}
