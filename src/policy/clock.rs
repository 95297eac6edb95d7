//! CLOCK: first in, first out, but each recent use buys an entry one more turn.

use super::mark::Queue::Probation;
use super::{Queues, Rule, Slot, Slots};

#[derive(Clone)]
pub(super) struct Clock;

impl Rule for Clock {
    fn victim(&mut self, queues: &mut Queues, slots: &impl Slots) -> Option<Slot> {
        queues.sweep(slots, Probation)
    }
}
