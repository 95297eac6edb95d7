//! A probation queue in front of a clock, with ghosts.
//!
//! Most keys are used once, so a new entry starts in a small first-in, first-out queue, and moves
//! to the clock only if it is used there. One that is evicted leaves a ghost. If its key comes back
//! while the ghost lasts, it may go straight to the clock. While the cache is filling there is
//! nothing to protect, and entries start in the clock.
//!
//! No one setting of this suits every workload, so the owner races them all in shadows, and names
//! the leader as the [`Tuning`].

use super::ghosts::{EPOCHS, EPOCHS_PER_TURNOVER, Ghosts};
use super::mark::Queue::{Probation, Protected};
use super::{Disposal, Queues, Rule, Slot, Slots};

/// Bounds the time for which one eviction holds the shard.
const MOST_PROMOTIONS: usize = 512;

/// Which ghosts earn their key a place in the clock.
#[derive(Clone, Copy)]
enum Comeback {
    /// Those used more recently than the clock's next victim. A loop that is too large then keeps
    /// the part that fits, where any other rule would churn all of it.
    NewerThanVictim,
    /// Those from within this many turnovers of the cache.
    Within(u32),
}

#[derive(Clone, Copy)]
struct Setting {
    probation_percent: u64,
    uses_to_promote: u8,
    comeback: Comeback,
    /// Entries evicted from the clock leave ghosts too.
    remembers_all: bool,
}

const FREQUENCY: Setting = Setting {
    probation_percent: 3,
    uses_to_promote: 1,
    comeback: Comeback::NewerThanVictim,
    remembers_all: false,
};

const SETTINGS: [Setting; 6] = [
    FREQUENCY,
    // More and more weight on recency. The second is close to LRU.
    Setting { probation_percent: 10, ..FREQUENCY },
    Setting { probation_percent: 30, ..FREQUENCY },
    // For keys that come in short bursts, in which a second use means little.
    Setting { uses_to_promote: 2, ..FREQUENCY },
    Setting {
        probation_percent: 20,
        uses_to_promote: 2,
        comeback: Comeback::Within(3),
        remembers_all: true,
    },
    // For a working set that moves on.
    Setting { probation_percent: 2, comeback: Comeback::Within(1), ..FREQUENCY },
];

/// Which of the policy's settings is in force.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Tuning(pub(crate) u8);

impl Tuning {
    pub(crate) const COUNT: usize = SETTINGS.len();
    /// The one that gives recency most weight.
    pub(crate) const RECENCY: Self = Self(2);

    #[inline]
    fn setting(self) -> &'static Setting {
        &SETTINGS[usize::from(self.0)]
    }
}

#[derive(Clone)]
pub(super) struct Adaptive {
    ghosts: Ghosts,
    /// Admissions since the last eviction. A long run means that the cache is filling.
    unopposed: u32,
    /// The clock's count of pushes when each epoch of ghosts began. It dates the clock's entries,
    /// which carry no time of their own.
    pushes_at_epoch: [u32; EPOCHS],
}

impl Default for Adaptive {
    fn default() -> Self {
        Self { ghosts: Ghosts::default(), unopposed: u32::MAX, pushes_at_epoch: [0; EPOCHS] }
    }
}

impl Adaptive {
    pub(super) fn resize(&mut self, slots: usize, disposal: impl Disposal) {
        self.ghosts.resize(slots, disposal);
    }

    #[inline]
    pub(super) fn prepare(&self, slots: &impl Slots, hash: u64) {
        self.ghosts.prefetch(slots, hash);
    }

    #[inline]
    fn has_earned_return(&self, queues: &mut Queues, slots: &impl Slots, age: u32) -> bool {
        match slots.tuning().setting().comeback {
            Comeback::Within(turnovers) => age < turnovers * EPOCHS_PER_TURNOVER,
            Comeback::NewerThanVictim => {
                // After a sweep the oldest is the victim, unused since it was pushed `len` ago.
                queues.sweep(slots, Protected);
                let since_ghost = queues
                    .pushes(Protected)
                    .wrapping_sub(self.pushes_at_epoch[self.ghosts.epoch(age)]);
                since_ghost < queues.len(Protected).max(1)
            }
        }
    }
}

impl Rule for Adaptive {
    #[inline]
    fn admit(&mut self, queues: &mut Queues, slots: &impl Slots, slot: Slot, hash: u64) {
        self.unopposed = self.unopposed.saturating_add(1);
        let is_filling = self.unopposed > 16 + queues.len(Protected) / 16;
        let ghost = self.ghosts.take(hash);
        let protected =
            is_filling || ghost.is_some_and(|age| self.has_earned_return(queues, slots, age));
        queues.push(slots, if protected { Protected } else { Probation }, slot);
    }

    #[inline]
    fn victim(&mut self, queues: &mut Queues, slots: &impl Slots) -> Option<Slot> {
        let setting = slots.tuning().setting();
        let total = queues.weight(Probation) + queues.weight(Protected);
        let share = total.saturating_mul(setting.probation_percent) / 100;
        for _ in 0..MOST_PROMOTIONS {
            let Some(slot) = queues.oldest(Probation) else { break };
            if queues.weight(Probation) < share {
                break;
            }
            let mark = slots.mark(slot);
            if mark.uses() < setting.uses_to_promote {
                return Some(slot);
            }
            slots.set_mark(slot, mark.with_uses(0));
            queues.move_to(slots, Protected, slot);
        }
        queues.sweep(slots, Protected).or(queues.oldest(Probation))
    }

    #[inline]
    fn evicted(&mut self, queues: &Queues, slots: &impl Slots, slot: Slot, hash: u64) {
        self.unopposed = 0;
        if (slots.mark(slot).queue() == Probation || slots.tuning().setting().remembers_all)
            && self.ghosts.add(slots, hash, queues.len(Probation) + queues.len(Protected))
        {
            self.pushes_at_epoch[self.ghosts.epoch(0)] = queues.pushes(Protected);
        }
    }
}
