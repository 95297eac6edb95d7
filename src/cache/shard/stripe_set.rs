//! Sets of a lock's stripes, as words of bits.

use crate::sync::real_or_model;

/// A set of stripes is this many words, with this many bits of each in use.
pub(super) const WORDS: usize = real_or_model(4, 2);
pub(super) const WORD_BITS: usize = real_or_model(64, 2);
pub(super) const MOST_STRIPES: usize = WORDS * WORD_BITS;

pub(super) type Stripes = [u64; WORDS];

#[inline(always)]
pub(super) fn bit(stripe: usize) -> u64 {
    1 << (stripe % WORD_BITS)
}

/// The first word, if the set lies within it, as it does on a machine of up to 32 cores.
#[inline(always)]
pub(super) fn narrow([first, later @ ..]: &Stripes) -> Option<u64> {
    if later.iter().fold(0, |any, word| any | word) != 0 {
        std::hint::cold_path();
        return None;
    }
    Some(*first)
}

#[inline(always)]
pub(super) fn members<const N: usize>(stripes: [u64; N]) -> impl Iterator<Item = usize> {
    stripes.into_iter().enumerate().flat_map(|(word, mut bits)| {
        std::iter::from_fn(move || {
            let lowest = std::num::NonZero::new(bits)?.trailing_zeros() as usize;
            bits &= bits - 1;
            Some(word * WORD_BITS + lowest)
        })
    })
}

#[cold]
pub(super) fn count(stripes: Stripes) -> u32 {
    stripes.map(u64::count_ones).iter().sum()
}
