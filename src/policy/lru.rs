//! Least recently used.

use super::mark::Queue::Probation;
use super::{Queues, Rule, Slot, Slots};

#[derive(Clone)]
pub(super) struct Lru;

impl Rule for Lru {
    fn victim(&mut self, queues: &mut Queues, _slots: &impl Slots) -> Option<Slot> {
        queues.oldest(Probation)
    }

    fn touch(&mut self, queues: &mut Queues, slots: &impl Slots, slot: Slot) {
        queues.move_to(slots, Probation, slot);
    }
}
