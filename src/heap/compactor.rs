//! The question that a value asks about each of its allocations: should this one move?

use std::any::Any;
use std::fmt;
use std::marker::PhantomData;

use super::routing;
use super::shared_heap::SparseSlabs;
use super::size_class::is_small;
use super::space::{Space, contains};
use super::zone::Zone;
use crate::memory::jemalloc;

/// Why values are being moved.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Purpose {
    /// An entry is on its way in, and all of it should move to its zone.
    Place,
    /// The parts of an entry that were shared when it came in may be able to follow now.
    Adopt,
    /// Values should leave the slabs that their zone has withdrawn.
    Evacuate,
    /// Values in jemalloc's heap should leave its sparsest slabs.
    Defragment,
    /// What is weighed by its clone should become that clone, so that its weight is exact.
    Reclone,
}

/// What became of one entry.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Outcome {
    /// A part is outside the zone, and may be able to move later.
    pub(crate) is_stray: bool,
    /// A part is of a type that does not know how to move.
    pub(crate) is_immovable: bool,
}

/// Says which of a value's allocations should move.
///
/// A governed cache moves small allocations into pages of its own when an entry is stored, and
/// again to close the holes that evictions leave. Each time it hands one of these to
/// [`Weigh::compact`](crate::Weigh::compact). Whatever the thread allocates during that call goes
/// to the new place.
pub struct Compactor {
    purpose: Purpose,
    /// The mark of the slabs that values should be in.
    zone: u64,
    outcome: Outcome,
    /// The bytes that had been placed when a caller was last told to move something.
    expected_after: Option<u64>,
    /// Originals that have been replaced by their clones, and clones that were not worth keeping.
    /// They are dropped outside the locks.
    replaced: Vec<Box<dyn Any>>,
    /// The bytes in large allocations that came along with those clones.
    large_copied: i64,
    /// The bytes of the values in `replaced`.
    replaced_bytes: u64,
    sparse_slabs: Option<Box<SparseSlabs>>,
    /// It changes settings of the thread that made it.
    not_send: PhantomData<*const ()>,
}

impl Compactor {
    #[inline]
    pub(crate) fn new(purpose: Purpose) -> Self {
        Self {
            purpose,
            zone: 0,
            outcome: Outcome::default(),
            expected_after: None,
            replaced: Vec::new(),
            large_copied: 0,
            replaced_bytes: 0,
            sparse_slabs: None,
            not_send: PhantomData,
        }
    }

    /// One that defragments a jemalloc heap of about `heap_bytes`.
    pub(crate) fn for_shared_heap(heap_bytes: u64) -> Self {
        let sparse_slabs = Some(Box::new(SparseSlabs::new(heap_bytes)));
        Self { sparse_slabs, ..Self::new(Purpose::Defragment) }
    }

    /// Whether the heap allocation that holds `contents` should be replaced by a fresh one.
    ///
    /// If so, allocate the copy at once and on this thread, and free the original afterwards.
    /// Allocations of 16 KiB and more are never worth moving, and neither is memory that did not
    /// come from the global allocator.
    pub fn should_move<T: ?Sized>(&mut self, contents: &T) -> bool {
        if let Some(slabs) = &mut self.sparse_slabs {
            return slabs.hold(contents, false);
        }
        if !self.wants(contents, size_of_val(contents)) {
            return false;
        }
        // Where jemalloc cannot tell, a needless copy costs less than a value that stays.
        let is_ours = || {
            contains(std::ptr::from_ref(contents).cast())
                || !jemalloc::looks_up_any_address()
                || jemalloc::slab_of(contents, jemalloc::Origin::Unknown).is_some()
        };
        self.check_expected_move();
        self.expected_after = is_ours().then(routing::placed_by_this_thread);
        self.expected_after.is_some()
    }

    /// A caller that was told to move something and did not, presumably could not yet.
    #[inline]
    fn check_expected_move(&mut self) {
        if let Some(placed) = self.expected_after.take() {
            self.outcome.is_stray |= placed == routing::placed_by_this_thread();
        }
    }

    /// [`should_move`](Self::should_move) for `contents` that are known to lie in an allocation
    /// of `bytes`.
    #[inline(always)]
    pub(crate) fn wants<T: ?Sized>(&mut self, contents: &T, bytes: usize) -> bool {
        let address = std::ptr::from_ref(contents).cast::<u8>();
        if self.purpose == Purpose::Place && !contains(address) {
            return is_small(bytes);
        }
        match self.purpose {
            Purpose::Defragment => bytes > 0 && self.is_in_sparse_slab(contents),
            Purpose::Reclone => false,
            _ if !is_small(bytes) => false,
            Purpose::Place | Purpose::Adopt => !self.is_home(address),
            // Fetching values from jemalloc would take pages just when they are short.
            Purpose::Evacuate => contains(address) && !self.is_home(address),
        }
    }

    #[inline(never)]
    fn is_in_sparse_slab<T: ?Sized>(&mut self, contents: &T) -> bool {
        self.sparse_slabs.as_mut().is_some_and(|slabs| slabs.hold(contents, true))
    }

    #[inline]
    fn is_home(&self, address: *const u8) -> bool {
        contains(address) && Space::reserved().is_some_and(|s| s.zone_at(address) == self.zone)
    }

    /// Whether a structure should move whose allocations cannot be seen, except for the one that
    /// holds `sample`.
    #[inline]
    pub(crate) fn wants_hidden<T: ?Sized>(&mut self, sample: &T) -> bool {
        match self.purpose {
            Purpose::Place | Purpose::Evacuate => true,
            Purpose::Adopt | Purpose::Reclone => false,
            Purpose::Defragment => self.wants(sample, size_of_val(sample)),
        }
    }

    /// Whether [`wants`](Self::wants) asks jemalloc, which must be given only its own memory.
    #[inline]
    pub(crate) fn asks_jemalloc(&self) -> bool {
        self.purpose == Purpose::Defragment
    }

    /// Whether values are going into a zone, where what cannot be seen has to move as well.
    #[inline]
    pub(crate) fn moves_hidden(&self) -> bool {
        matches!(self.purpose, Purpose::Place | Purpose::Evacuate)
    }

    /// Runs `compact` on what a shared pointer holds, if nobody else holds it. `contents` is where
    /// the pointer points, and `compact` returns whether it had sole access.
    #[inline]
    pub(crate) fn within_shared(
        &mut self,
        contents: *const u8,
        bytes: usize,
        compact: impl FnOnce(&mut Self) -> bool,
    ) {
        // Where a large block lies says nothing of where the blocks that it points to are.
        let is_outside = !is_small(bytes) || !contains(contents);
        let outer = self.purpose;
        match outer {
            Purpose::Evacuate if is_outside && is_small(bytes) => return,
            Purpose::Adopt if is_outside => self.purpose = Purpose::Place,
            _ => {}
        }
        let had_access = compact(self);
        self.purpose = outer;
        self.outcome.is_stray |= !had_access && is_outside;
    }

    /// Replaces `value` by its clone, unless most of it is in large allocations.
    pub(crate) fn replace_by_clone<T: Clone + 'static>(&mut self, value: &mut T) {
        /// Less than this part of a value in small allocations is not worth copying the rest.
        const WORTH_PLACING: u64 = 8;
        /// Large copies take new pages, and those of their originals come free only with a purge.
        const MOST_LARGE_COPIED: i64 = 1 << 20;
        if !self.moves_hidden() && self.purpose != Purpose::Reclone {
            return;
        }
        let before = routing::placed_by_this_thread();
        let (mut other, large) = super::net_allocated(|| value.clone());
        let small = routing::placed_by_this_thread() - before;
        let is_worthwhile = small.saturating_mul(WORTH_PLACING) as i64 >= large
            && (large <= 0 || self.large_copied < MOST_LARGE_COPIED);
        if self.purpose == Purpose::Reclone || is_worthwhile {
            self.large_copied += large.max(0);
            std::mem::swap(value, &mut other);
        }
        self.replaced_bytes += small + large.max(0) as u64;
        routing::into_shared_heap(|| self.replaced.push(Box::new(other)));
    }

    pub(crate) fn note_stray(&mut self) {
        self.outcome.is_stray = true;
    }

    #[inline]
    pub(crate) fn note_immovable(&mut self) {
        self.outcome.is_immovable = true;
    }

    /// Runs `compact` with its allocations going to `zone`.
    #[inline]
    pub(crate) fn move_into<R>(&mut self, zone: &Zone, compact: impl FnOnce(&mut Self) -> R) -> R {
        self.zone = zone.id();
        routing::into_zone(zone, || compact(self))
    }

    /// What has happened since the last call.
    #[inline]
    pub(crate) fn take_outcome(&mut self) -> Outcome {
        self.check_expected_move();
        std::mem::take(&mut self.outcome)
    }

    /// The values that have been replaced by clones. Drop them with no lock held.
    #[inline]
    pub(crate) fn take_replaced(&mut self) -> Vec<Box<dyn Any>> {
        self.replaced_bytes = 0;
        std::mem::take(&mut self.replaced)
    }

    /// Whether those take so much that they should be dropped before any more is moved.
    #[inline]
    pub(crate) fn has_replaced_much(&self) -> bool {
        /// They come on top of the process, and no gate holds the governor's threads.
        const MOST_REPLACED: u64 = 1 << 20;
        self.replaced_bytes > MOST_REPLACED
    }
}

// The originals in `replaced` are only ever dropped, so nobody sees one in a broken state.
impl std::panic::UnwindSafe for Compactor {}
impl std::panic::RefUnwindSafe for Compactor {}

impl fmt::Debug for Compactor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Compactor").field("purpose", &self.purpose).finish_non_exhaustive()
    }
}
