//! Planning one round's resizes: from each cache's share, its next capacity.

use super::needs::{Needs, total};
use super::scale::Scale;

/// A raise by less than this part of the capacity, if it is also within the noise, is skipped.
const TRIFLE: u64 = 128;
/// Until an eviction has shown what a cache's bytes are worth, it gets this part of a slice.
const FIRST_BITE: u64 = 16;

/// Where one cache stands. Sizes are in bytes as the cache counts them.
pub(crate) struct Position<'a> {
    pub(crate) reported: &'a Needs,
    pub(crate) scale: Scale,
    pub(crate) capacity: u64,
    /// An eviction could show what its bytes are worth, and none has yet.
    pub(crate) is_untried: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Step {
    /// Its place among the positions.
    pub(crate) cache: usize,
    pub(crate) capacity: u64,
    /// Where it is headed. A large cut takes several rounds to get there.
    pub(crate) goal: u64,
}

/// Moves each cache toward its share, evicting about `slice` in all. A raise smaller than its part
/// of `noise` is skipped. Those three are in real bytes.
pub(crate) fn plan(
    positions: &[Position<'_>],
    shares: &[u64],
    slice: u64,
    noise: u64,
) -> Vec<Step> {
    let excess = |cache: usize| {
        let Position { reported, scale, .. } = positions[cache];
        scale.real(reported.usage).saturating_sub(shares[cache])
    };
    let all_excess = total((0..positions.len()).map(excess));
    let noise = noise / positions.len().max(1) as u64;
    let step = |(cache, position): (usize, &Position<'_>)| {
        let Position { reported: &Needs { min, max, usage, .. }, scale, capacity, .. } = *position;
        let covers_floor = shares[cache] >= scale.real(position.reported.floor());
        let goal = scale.reported(shares[cache]).min(max).max(if covers_floor { min } else { 0 });
        let trifles = capacity..=capacity.saturating_add(scale.reported(noise).min(goal / TRIFLE));
        let is_there = goal == capacity || trifles.contains(&goal) && min < goal && goal < max;
        if is_there && usage <= capacity {
            return None;
        }
        let bite = if position.is_untried { slice / FIRST_BITE } else { slice };
        let cut = u128::from(bite.min(all_excess)) * u128::from(excess(cache))
            / u128::from(all_excess.max(1));
        let sliced = usage.saturating_sub(scale.reported(cut as u64).max(1));
        let next = if cut >= u128::from(excess(cache)) { goal } else { goal.max(sliced) };
        Some(Step { cache, capacity: next.min(capacity.max(goal)), goal })
    };
    let mut steps = Vec::from_iter(positions.iter().enumerate().filter_map(step));
    // Cuts come first, so that the capacities never add up to more than the budget.
    steps.sort_by_key(|step| step.goal > positions[step.cache].capacity);
    steps
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A cache's usage, its capacity and its share.
    type Sizes = (u64, u64, u64);

    /// The slice is 1600, and the noise 100.
    fn capacities(caches: &[Sizes], is_untried: bool) -> Vec<(usize, u64)> {
        let needs = |&(usage, ..): &Sizes| Needs { usage, max: u64::MAX, ..Needs::default() };
        let needs = Vec::from_iter(caches.iter().map(needs));
        let position = |(reported, &(_, capacity, _)): (_, &Sizes)| Position {
            reported,
            scale: Scale::default(),
            capacity,
            is_untried,
        };
        let positions = Vec::from_iter(needs.iter().zip(caches).map(position));
        let shares = Vec::from_iter(caches.iter().map(|&(.., share)| share));
        plan(&positions, &shares, 1600, 100)
            .iter()
            .map(|step| (step.cache, step.capacity))
            .collect()
    }

    #[test]
    fn each_case_gets_its_steps() {
        for (case, caches, steps) in [
            ("at its share", &[(900, 1000, 1000)][..], &[][..]),
            ("a raise within the noise", &[(0, 20_000, 20_050)], &[]),
            ("a raise", &[(0, 20_000, 30_000)], &[(0, 30_000)]),
            ("a cut of unused room", &[(10, 20_000, 5000)], &[(0, 5000)]),
            ("a cut within a slice", &[(9000, 9000, 8000)], &[(0, 8000)]),
            ("a cut beyond a slice", &[(9000, 9000, 1000)], &[(0, 7400)]),
            ("over its capacity", &[(1100, 1000, 1000)], &[(0, 1000)]),
            (
                "a slice shared by excess",
                &[(4000, 4000, 1000), (2000, 2000, 1000)],
                &[(0, 2800), (1, 1600)],
            ),
            ("cuts before raises", &[(0, 1000, 2000), (2000, 2000, 1000)], &[(1, 1000), (0, 2000)]),
        ] {
            assert_eq!(capacities(caches, false), steps, "{case}");
        }
        assert_eq!(capacities(&[(9000, 9000, 1000)], true), [(0, 8900)], "a first bite");
    }
}
