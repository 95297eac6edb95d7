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
    /// The first word, if the set lies within it.
    #[inline(always)]
    fn narrow(&self) -> Option<u64> {
        let [first, later @ ..] = &self.0;
        if later.iter().fold(0, |any, word| any | word) != 0 {
            std::hint::cold_path();
            return None;
        }
        Some(*first)
    }

    #[inline(always)]
    pub(super) fn any(&self, test: impl FnMut(usize) -> bool) -> bool {
        match self.narrow() {
            Some(first) => members([first]).any(test),
            None => members(self.0).any(test),
        }
    }

    #[inline(always)]
    pub(super) fn has_more_than(&self, most: u32) -> bool {
        // Without an instruction for it, counting bits is slow.
        let without_lowest = |bits: u64| bits & bits.wrapping_sub(1);
        let are_two_at_most =
            self.narrow().is_some_and(|first| without_lowest(without_lowest(first)) == 0);
        !(are_two_at_most && most >= 2) && self.len() > most
    }

    #[cold]
    fn len(self) -> u32 {
        self.0.map(u64::count_ones).iter().sum()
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

    /// Empties the set, and returns what it held. The latch must be held exclusively.
    #[inline(always)]
    pub(super) fn take(&self) -> StripeSet {
        // The loads are Relaxed, since the words change only under the latch.
        let take =
            |word: &AtomicU64| if word.load(Relaxed) == 0 { 0 } else { word.swap(0, SeqCst) };
        let [first, later @ ..] = &self.0;
        let mut taken = [0; WORDS];
        taken[0] = take(first);
        if later.iter().fold(0, |any, word| any | word.load(Relaxed)) != 0 {
            std::hint::cold_path();
            taken[1..].iter_mut().zip(later).for_each(|(bits, word)| *bits = take(word));
        }
        StripeSet(taken)
    }

    /// Fills a set that [`take`](Self::take) has emptied, under the same hold of the latch.
    #[inline(always)]
    pub(super) fn restore(&self, set: &StripeSet) {
        // Release: our writes come before the reads of a reader that sees the shard open.
        let restore = |(word, stripes): (&AtomicU64, u64)| word.store(stripes, Release);
        match set.narrow() {
            Some(first) => restore((&self.0[0], first)),
            None => self.0.iter().zip(set.0).for_each(restore),
        }
    }
}
