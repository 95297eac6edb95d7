//! A probation queue in front of a clock, with ghosts.
//!
//! Most keys are used once, so a new entry starts in a small first-in, first-out queue, and moves
//! to the clock only if it is used there. One that is evicted unused leaves a ghost. If its key
//! comes back while the ghost lasts, it goes straight to the clock.

use super::ghosts::Ghosts;
use super::mark::Queue::{Probation, Protected};
use super::{Disposal, Mark, Queues, Rule, Slot, Slots};

/// Bounds the time for which one eviction holds the shard.
const MOST_PROMOTIONS: usize = 512;

/// Which of the policy's settings is in force.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Tuning(pub(crate) u8);

#[derive(Clone, Default)]
pub(super) struct Adaptive {
    ghosts: Ghosts,
}

impl Adaptive {
    pub(super) fn resize(&mut self, slots: usize, disposal: impl Disposal) {
        self.ghosts.resize(slots, disposal);
    }
}

impl Rule for Adaptive {
    #[inline]
    fn admit(&mut self, queues: &mut Queues, slots: &impl Slots, slot: Slot, hash: u64) {
        let returning = self.ghosts.take(hash).is_some();
        queues.push(slots, if returning { Protected } else { Probation }, slot);
    }

    #[inline]
    fn victim(&mut self, queues: &mut Queues, slots: &impl Slots) -> Option<Slot> {
        let share = (queues.weight(Probation) + queues.weight(Protected)) / 10;
        for _ in 0..MOST_PROMOTIONS {
            let Some(slot) = queues.oldest(Probation) else { break };
            if queues.weight(Probation) < share {
                break;
            }
            let mark = slots.mark(slot);
            if mark.uses() == 0 {
                return Some(slot);
            }
            slots.set_mark(slot, mark.with_uses(0));
            queues.move_to(slots, Protected, slot);
        }
        queues.sweep(slots, Protected).or(queues.oldest(Probation))
    }

    #[inline]
    fn evicted(&mut self, queues: &Queues, mark: Mark, hash: u64) {
        if mark.queue() == Probation {
            self.ghosts.add(hash, queues.len(Probation) + queues.len(Protected));
        }
    }
}
