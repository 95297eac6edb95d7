//! Segmented LRU. A hit moves an entry to the protected segment, whose overflow returns to
//! probation. Entries used once, as in a scan, displace only each other.

use super::mark::Queue::{Probation, Protected};
use super::{Queues, Rule, Slot, Slots};

#[derive(Clone)]
pub(super) struct Slru {
    protected_ratio: f64,
}

impl Slru {
    pub(super) fn new(protected_ratio: f64) -> Self {
        Self { protected_ratio }
    }

    fn demote_overflow(&self, queues: &mut Queues, slots: &impl Slots) {
        let protected = (slots.capacity() as f64 * self.protected_ratio) as u64;
        while queues.weight(Protected) > protected
            && let Some(oldest) = queues.oldest(Protected)
        {
            queues.move_to(slots, Probation, oldest);
        }
    }
}

impl Rule for Slru {
    fn victim(&mut self, queues: &mut Queues, slots: &impl Slots) -> Option<Slot> {
        self.demote_overflow(queues, slots);
        queues.oldest(Probation).or(queues.oldest(Protected))
    }

    fn touch(&mut self, queues: &mut Queues, slots: &impl Slots, slot: Slot) {
        queues.move_to(slots, Protected, slot);
        self.demote_overflow(queues, slots);
    }
}
