//! The sizes of slots. They are jemalloc's, so a value weighs the same wherever it lives.

use std::alloc::Layout;

/// Anything larger is rounded up to 16 KiB, and has pages of its own in jemalloc.
const LARGEST: usize = 14 << 10;
const SMALLEST: usize = 8;
/// Sizes are this far apart up to [`LINEAR_END`]. From there on, each doubling has four.
const QUANTUM: usize = 16;
const LINEAR_END: usize = 128;
/// Slabs are aligned at least as well as the smallest page of any system.
const LARGEST_ALIGNMENT: usize = 4096;

/// Whether an allocation of `bytes` would share its pages with others.
#[inline]
pub(crate) fn is_small(bytes: usize) -> bool {
    (1..=LARGEST).contains(&bytes)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct SizeClass {
    pub(super) index: usize,
    pub(super) bytes: usize,
}

impl SizeClass {
    pub(super) const COUNT: usize = 36;

    /// The class whose slots can hold `layout`. Its size is a multiple of the alignment.
    #[inline]
    pub(super) fn of(layout: Layout) -> Option<Self> {
        let size = layout.pad_to_align().size();
        (is_small(size) && layout.align() <= LARGEST_ALIGNMENT).then(|| Self::holding(size))
    }

    #[inline]
    fn holding(size: usize) -> Self {
        if size <= SMALLEST {
            return Self { index: 0, bytes: SMALLEST };
        }
        let doubling = (size - 1).ilog2().saturating_sub(LINEAR_END.ilog2()) as usize;
        let step_bits = QUANTUM.ilog2() as usize + doubling + usize::from(size > LINEAR_END);
        let steps = ((size - 1) >> step_bits) + 1;
        let index = if size > LINEAR_END { steps + 4 * (doubling + 1) } else { steps };
        Self { index, bytes: steps << step_bits }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn classes_are_dense_and_agree_with_jemalloc() {
        let mut classes: Vec<_> = (1..=LARGEST).map(SizeClass::holding).collect();
        for (size, class) in (1..).zip(&classes) {
            assert_eq!(class.bytes as u64, crate::allocation_size(size));
        }
        classes.dedup();
        assert!(classes.iter().map(|class| class.index).eq(0..SizeClass::COUNT));
    }

    #[test]
    fn every_slot_is_aligned_for_its_layout() {
        for align in (0..=13).map(|bits| 1 << bits) {
            for size in 1..=LARGEST + 1 {
                match SizeClass::of(Layout::from_size_align(size, align).unwrap()) {
                    Some(class) => assert!(class.bytes >= size && class.bytes % align == 0),
                    None => assert!(size.next_multiple_of(align) > LARGEST || align > 4096),
                }
            }
        }
    }
}
