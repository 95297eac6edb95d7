use std::cell::Cell;
use std::collections::BTreeSet;

use rand::{Rng, SeedableRng, rngs::SmallRng};

use super::*;

const LEN: usize = 2000;

struct Marks(Vec<Cell<Mark>>);

impl OccupiedSlots for Marks {
    fn is_occupied(&self, _: Slot) -> bool {
        true
    }
}

impl Slots for Marks {
    fn mark(&self, slot: Slot) -> Mark {
        self.0[slot as usize].get()
    }

    fn set_mark(&self, slot: Slot, mark: Mark) {
        self.0[slot as usize].set(mark);
    }

    fn weight(&self, _: Slot) -> u64 {
        1
    }

    fn capacity(&self) -> u64 {
        LEN as u64
    }

    fn tuning(&self) -> Tuning {
        Tuning::RECENCY
    }
}

#[derive(Clone, Copy)]
struct Dropped;

impl Disposal for Dropped {
    fn dispose<T>(self, _: Box<[T]>) {}
}

/// Evicts the next victim, and returns its slot.
fn evict(evictor: &mut Evictor, marks: &Marks, hash: u64) -> Slot {
    let slot = evictor.victim(marks).unwrap();
    evictor.evict(marks, slot, hash);
    slot
}

/// A full table after much churn, in which one entry in twenty has high priority.
fn churned(policy: Policy) -> (Evictor, Marks) {
    let mut evictor = Evictor::new(PolicySettings { policy, ..PolicySettings::default() });
    let (marks, mut random) = (Marks(vec![Cell::default(); LEN]), SmallRng::seed_from_u64(3));
    evictor.relocate(LEN, &[], Dropped);
    for step in 0..3 * LEN {
        let slot =
            if step < LEN { step as Slot } else { evict(&mut evictor, &marks, random.random()) };
        let priority = if step < LEN && step % 20 == 0 { Priority::High } else { Priority::Low };
        evictor.admit(&marks, slot, random.random(), priority);
        if step >= LEN && step % 2 == 0 {
            evictor.touch(&marks, random.random_range(0..LEN as Slot));
        }
    }
    (evictor, marks)
}

#[test]
fn the_victims_that_are_foreseen_are_those_that_the_policy_would_evict() {
    // Under `Adaptive`, entries change queues on the way, which is not foreseen.
    for (policy, least_percent) in
        [(Policy::Lru, 100), (Policy::Slru, 100), (Policy::Clock, 100), (Policy::Adaptive, 85)]
    {
        for count in [LEN / 8, LEN / 2, LEN * 7 / 10] {
            let (mut evictor, marks) = churned(policy);
            let foreseen = BTreeSet::from_iter(evictor.foresee_victims(&marks, count));
            assert_eq!(foreseen.len(), count);
            assert!(foreseen.iter().all(|&slot| marks.mark(slot).priority() != Priority::High));
            let evicted = (0..count).map(|_| evict(&mut evictor, &marks, 0));
            let shared = evicted.filter(|slot| foreseen.contains(slot)).count();
            assert!(shared * 100 >= count * least_percent, "{policy}: {shared} of {count}");
        }
    }
}
