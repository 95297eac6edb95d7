//! Fetching the blocks of many values at once, before they are dropped or moved.
//!
//! A value such as a JSON document is a chain of small blocks, and dropping it waits for memory at
//! every link. The scout knows nothing of its type. As a conservative garbage collector would, it
//! takes each word that points into a slab for a link. It follows the links of a whole batch
//! breadth first, so that the waits overlap. A wrong guess costs only a needless prefetch.
#![allow(unsafe_code)]

use super::size_class::SizeClass;
use super::slab::NO_ZONE;
use super::space::Space;
use crate::memory::{LINE, glimpse, prefetch_block};

/// Only the start of a block is fetched and searched. The processor follows on by itself.
const LONGEST_READ: usize = 1024;
const MOST_LINKS: usize = LONGEST_READ / size_of::<usize>();
/// What one batch may fetch, which is a part of the processor's second-level cache.
const BATCH_BYTES: usize = 384 << 10;
/// A size class is taken for plain data after this many of its blocks in a row had no links.
const BLOCKS_UNTIL_PLAIN: u8 = 64;
/// The batches that are not searched after one that had nothing to fetch.
const SKIPPED_WHEN_IDLE: u8 = 15;

/// What is about to happen to the values.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Errand {
    /// That reads only the blocks that have links.
    Drop,
    /// That also reads the blocks in withdrawn slabs.
    Move,
    /// That reads every block.
    Clone,
}

pub(crate) struct Scout {
    errand: Errand,
    /// The blocks of this batch that may have links, in the order of their prefetches.
    unsearched: Vec<(*const u8, SizeClass)>,
    /// Those of the block that is being searched.
    links: [usize; MOST_LINKS],
    bytes_left: usize,
    batches_to_skip: u8,
    linkless_runs: [u8; SizeClass::COUNT],
}

impl Scout {
    pub(crate) fn new(errand: Errand) -> Self {
        Self {
            errand,
            unsearched: Vec::new(),
            links: [0; _],
            bytes_left: 0,
            batches_to_skip: 0,
            linkless_runs: [0; _],
        }
    }

    /// Fetches what `values` own in the caches' pages.
    pub(crate) fn fetch<'a, T: 'a>(&mut self, values: impl Iterator<Item = &'a T>) {
        if self.batches_to_skip > 0 {
            self.batches_to_skip -= 1;
        } else if let Some(space) = Space::reserved().filter(|_| std::mem::needs_drop::<T>()) {
            self.bytes_left = BATCH_BYTES;
            self.unsearched.clear();
            for value in values {
                // SAFETY: these are the bytes of a live value.
                unsafe {
                    self.follow_links(space, std::ptr::from_ref(value).cast(), size_of::<T>())
                };
            }
            self.search_blocks(space);
            if self.errand == Errand::Drop && self.bytes_left == BATCH_BYTES {
                self.batches_to_skip = SKIPPED_WHEN_IDLE;
            }
        }
    }

    fn search_blocks(&mut self, space: &Space) {
        let mut next = 0;
        while let Some(&(block, class)) = self.unsearched.get(next).filter(|_| self.bytes_left > 0)
        {
            // SAFETY: `slot_at` gives whole slots of carved slabs, which stay readable for good.
            let has_links = unsafe { self.follow_links(space, block, class.bytes) };
            let run = &mut self.linkless_runs[class.index];
            *run = if has_links { 0 } else { run.saturating_add(1) };
            next += 1;
        }
    }

    /// Returns whether there were any.
    ///
    /// # Safety
    /// The `bytes` from `start` on must be mapped and readable.
    #[inline]
    unsafe fn follow_links(&mut self, space: &Space, start: *const u8, bytes: usize) -> bool {
        let mut count = 0;
        // Without a branch, since which words are links is hard to predict.
        for word in 0..bytes.min(LONGEST_READ) / size_of::<usize>() {
            // SAFETY: the word lies within those bytes.
            let guess = unsafe { glimpse(start.cast::<usize>().wrapping_add(word)) };
            self.links[count % MOST_LINKS] = guess;
            count += usize::from(space.covers(guess));
        }
        (0..count).for_each(|link| self.follow(space, self.links[link]));
        count > 0
    }

    #[inline]
    fn follow(&mut self, space: &Space, address: usize) {
        let Some((block, class)) = space.slot_at(address) else { return };
        let may_have_links = self.linkless_runs[class.index] < BLOCKS_UNTIL_PLAIN;
        let is_read = match self.errand {
            Errand::Drop => may_have_links,
            Errand::Move => may_have_links || space.zone_at(block) == NO_ZONE,
            Errand::Clone => true,
        };
        if is_read && self.bytes_left > 0 {
            let bytes = class.bytes.min(LONGEST_READ);
            prefetch_block(block, bytes);
            self.bytes_left = self.bytes_left.saturating_sub(bytes.max(LINE));
            if may_have_links {
                self.unsearched.push((block, class));
            }
        }
    }
}
