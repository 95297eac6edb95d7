//! Listing a long linked queue in order, without waiting for memory at every link.
//!
//! This is the list ranking of Helman and JáJá. Slots at regular numbers split the queue into
//! stretches. Several stretches are followed side by side, so that their waits overlap, and are then
//! joined up.

use std::ops::Range;

use super::Slot;

/// A slot whose number is a multiple of this begins a stretch.
const STRIDE: Slot = 64;
/// About as many loads as a processor keeps in flight.
const WALKERS: usize = 12;

#[derive(Clone, Default)]
struct Stretch {
    /// Where its slots are in the trail of the walker that followed it.
    walker: usize,
    place: Range<usize>,
    next: Option<Slot>,
}

/// The slots from `first` on. `next` follows a link, and `is_member` knows the slots on that path
/// from the others, which all lie below `slots`.
pub(super) fn in_order(
    first: Slot,
    slots: usize,
    next: impl Fn(Slot) -> Option<Slot>,
    is_member: impl Fn(Slot) -> bool,
) -> Vec<Slot> {
    let splits = slots.div_ceil(STRIDE as usize);
    let number = |start: Slot| if start == first { splits } else { (start / STRIDE) as usize };
    let others = (0..slots as Slot).step_by(STRIDE as usize);
    let mut starts = others.filter(|&slot| slot != first && is_member(slot)).chain([first]);
    let mut stretches = vec![Stretch::default(); splits + 1];
    let mut trails: [Vec<Slot>; WALKERS] = Default::default();
    // Each walker's slot, and the number of its stretch.
    let mut walkers = [None; WALKERS];
    let mut is_walking = true;
    while std::mem::take(&mut is_walking) {
        for (walker, (at, trail)) in walkers.iter_mut().zip(&mut trails).enumerate() {
            if let Some((slot, stretch)) = *at {
                trail.push(slot);
                let next = next(slot);
                if let Some(next) = next.filter(|next| !next.is_multiple_of(STRIDE)) {
                    (*at, is_walking) = (Some((next, stretch)), true);
                    continue;
                }
                let stretch: &mut Stretch = &mut stretches[stretch];
                (stretch.place.end, stretch.next) = (trail.len(), next);
            }
            *at = starts.next().map(|start| (start, number(start)));
            if let Some((_, stretch)) = *at {
                stretches[stretch] = Stretch { walker, place: trail.len()..0, next: None };
                is_walking = true;
            }
        }
    }
    let mut order = Vec::with_capacity(trails.iter().map(Vec::len).sum());
    for start in std::iter::successors(Some(first), |&start| stretches[number(start)].next) {
        let Stretch { walker, place, .. } = &stretches[number(start)];
        order.extend_from_slice(&trails[*walker][place.clone()]);
    }
    order
}

#[cfg(test)]
mod tests {
    use rand::{Rng, SeedableRng, rngs::SmallRng, seq::SliceRandom};

    use super::*;

    #[test]
    fn any_queue_among_other_slots_is_listed_in_its_order() {
        let mut random = SmallRng::seed_from_u64(1);
        for slots in (1..200).chain([1024, 5000]) {
            let mut order = Vec::from_iter(0..slots as Slot);
            order.shuffle(&mut random);
            order.truncate(random.random_range(1..=slots));
            if slots % 5 == 0 {
                order.sort_unstable();
            }
            let mut links = vec![None; slots];
            for (place, &slot) in order.iter().enumerate() {
                links[slot as usize] = Some(order.get(place + 1).copied());
            }
            let next = |slot: Slot| links[slot as usize].expect("only members are followed");
            assert_eq!(
                in_order(order[0], slots, next, |slot| links[slot as usize].is_some()),
                order
            );
        }
    }
}
