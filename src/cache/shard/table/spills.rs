//! How many entries were pushed past a full group, by class of hash.
//!
//! A miss can stop at a group that nothing of its class has passed. The processor cannot predict
//! the misses that must go on, so there are many classes, with a small count for each.

pub(super) const CLASSES: usize = 16;
const COUNT_BITS: usize = u64::BITS as usize / CLASSES;
/// A count that reaches this has lost track, and stays there until the table is rebuilt. It takes a
/// poor hasher to get there.
const STUCK: u64 = (1 << COUNT_BITS) - 1;

#[derive(Clone, Copy, Default)]
pub(crate) struct Spills(u64);

impl Spills {
    #[inline(always)]
    fn count(self, class: usize) -> u64 {
        self.0 >> (class * COUNT_BITS) & STUCK
    }

    #[inline(always)]
    pub(super) fn contains(self, class: usize) -> bool {
        self.count(class) > 0
    }

    pub(super) fn is_empty(self) -> bool {
        self.0 == 0
    }

    #[inline(always)]
    pub(super) fn add(&mut self, class: usize) {
        self.0 += u64::from(self.count(class) < STUCK) << (class * COUNT_BITS);
    }

    #[inline(always)]
    pub(super) fn remove(&mut self, class: usize) {
        self.0 -= u64::from((1..STUCK).contains(&self.count(class))) << (class * COUNT_BITS);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn classes(spills: Spills) -> Vec<usize> {
        (0..CLASSES).filter(|&class| spills.contains(class)).collect()
    }

    #[test]
    fn a_class_is_forgotten_only_when_its_last_entry_has_surely_left() {
        for class in 0..CLASSES {
            for entries in 1..3 * STUCK {
                let mut spills = Spills::default();
                for _ in 0..entries {
                    spills.add(class);
                    assert_eq!(classes(spills), [class]);
                }
                for _ in 0..entries {
                    assert_eq!(classes(spills), [class]);
                    spills.remove(class);
                }
                assert_eq!(spills.is_empty(), entries < STUCK);
            }
        }
    }

    /// A key whose hash has changed is removed under the wrong class.
    #[test]
    fn removing_what_was_never_added_leaves_the_other_classes_alone() {
        let mut spills = Spills::default();
        spills.add(1);
        spills.remove(0);
        assert_eq!(classes(spills), [1]);
    }
}
