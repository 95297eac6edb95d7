//! Least recently used.

use super::mark::Queue::Probation;
use super::{Queues, Rule, Slot, Slots};

#[derive(Clone)]
pub(super) struct Lru;

impl Rule for Lru {
    fn admit(&mut self, queues: &mut Queues, slots: &impl Slots, slot: Slot, _hash: u64) {
        queues.push(slots, Probation, slot);
    }

    fn victim(&mut self, queues: &mut Queues, _slots: &impl Slots) -> Option<Slot> {
        queues.oldest(Probation)
    }

    fn touch(&mut self, queues: &mut Queues, slots: &impl Slots, slot: Slot) {
        queues.move_to(slots, Probation, slot);
    }
}
