//! Sets of a lock's stripes, as words of bits.
//!
//! On a machine of up to 32 cores a set lies within its first word, so that case is kept short.

use crate::sync::atomic::AtomicU64;
use crate::sync::atomic::Ordering::{Relaxed, Release, SeqCst};
use crate::sync::real_or_model;

/// A set of stripes is this many words, with this many bits of each in use.
const WORDS: usize = real_or_model(4, 2);
const WORD_BITS: usize = real_or_model(64, 2);
pub(super) const MOST_STRIPES: usize = WORDS * WORD_BITS;

#[derive(Clone, Copy, Default)]
pub(super) struct StripeSet([u64; WORDS]);

/// The stripes that a shard is open to. It changes only under the shard's latch.
#[derive(Default)]
pub(super) struct OpenStripes([AtomicU64; WORDS]);

#[inline(always)]
fn bit(stripe: usize) -> u64 {
    1 << (stripe % WORD_BITS)
}

#[inline(always)]
fn members<const N: usize>(words: [u64; N]) -> impl Iterator<Item = usize> {
    words.into_iter().enumerate().flat_map(|(word, mut bits)| {
        std::iter::from_fn(move || {
            let lowest = std::num::NonZero::new(bits)?.trailing_zeros() as usize;
            bits &= bits - 1;
            Some(word * WORD_BITS + lowest)
        })
    })
}

impl StripeSet {
    /// The set as one word, if it lies within its first and has no more than `most` stripes.
    #[inline(always)]
    pub(super) fn if_at_most(&self, most: u32) -> Option<u64> {
        let [first, later @ ..] = self.0;
        (later == [0; WORDS - 1] && first.count_ones() <= most).then_some(first)
    }

    #[inline(always)]
    pub(super) fn any(&self, test: impl FnMut(usize) -> bool) -> bool {
        match self.0 {
            [first, later @ ..] if later == [0; WORDS - 1] => members([first]).any(test),
            words => members(words).any(test),
        }
    }
}

impl OpenStripes {
    #[inline(always)]
    fn word(&self, stripe: usize) -> &AtomicU64 {
        &self.0[stripe / WORD_BITS % WORDS]
    }

    #[inline(always)]
    pub(super) fn contains(&self, stripe: usize) -> bool {
        self.word(stripe).load(SeqCst) & bit(stripe) != 0
    }

    pub(super) fn add(&self, stripe: usize) {
        // Release: a later reader in this stripe takes no latch, and gets the last write from here.
        self.word(stripe).fetch_or(bit(stripe), Release);
    }

    /// Whether it holds no stripe other than `stripe`. The latch must be held exclusively.
    #[inline(always)]
    pub(super) fn is_within(&self, stripe: usize) -> bool {
        // The loads are Relaxed, since the words change only under the latch.
        let [first, later @ ..] = self.0.each_ref().map(|word| word.load(Relaxed));
        let own = if stripe < WORD_BITS { bit(stripe) } else { 0 };
        later.into_iter().fold(first & !own, |any, word| any | word) == 0
    }

    /// Empties a set that [`is_within`](Self::is_within) a stripe, and returns what it held.
    #[inline(always)]
    pub(super) fn take_first_word(&self) -> u64 {
        take(&self.0[0])
    }

    /// Puts back stripes of the first word, under the hold of the latch in which they were taken.
    #[inline(always)]
    pub(super) fn restore_first_word(&self, stripes: u64) {
        restore(&self.0[0], stripes);
    }

    /// Empties the set, and returns what it held. The latch must be held exclusively.
    pub(super) fn take(&self) -> StripeSet {
        StripeSet(self.0.each_ref().map(take))
    }

    /// Undoes [`take`](Self::take), under the same hold of the latch.
    pub(super) fn restore(&self, set: &StripeSet) {
        self.0.iter().zip(set.0).for_each(|(word, stripes)| restore(word, stripes));
    }
}

#[inline(always)]
fn take(word: &AtomicU64) -> u64 {
    if word.load(Relaxed) == 0 { 0 } else { word.swap(0, SeqCst) }
}

#[inline(always)]
fn restore(word: &AtomicU64, stripes: u64) {
    // Release: our writes come before the reads of a reader that sees the shard open.
    word.store(stripes, Release);
}
