//! [`Weigh`] for `Box`, `Arc` and `Bytes`.
//!
//! What is shared is charged in full, however many share it, and moves only while nobody else does.

use std::sync::Arc;

use bytes::Bytes;

use super::{
    ClonedTypes, Private, Weigh, compact_items, forward_cloned_types, items_size, with_buffer,
};
use crate::heap::{Compactor, is_small, relocate};
use crate::memory::{allocation_size, prefetch};

const ARC_COUNTS: usize = 2 * size_of::<usize>();
/// The record in which clones of a `Bytes` are counted.
const BYTES_RECORD: usize = 3 * size_of::<usize>();
/// Beside a longer buffer, a record that stays behind in an evacuation matters little.
const SHORT_BYTES: usize = 1024;

impl<T: Weigh> Weigh for Box<T> {
    forward_cloned_types!(T);

    fn expect_drop(&self, _: Private) {
        prefetch(&raw const **self);
    }

    fn heap_size(&self) -> u64 {
        with_buffer(size_of::<T>(), T::heap_size(self))
    }

    fn compact(&mut self, compactor: &mut Compactor) {
        if compactor.wants(&**self, size_of::<T>()) {
            relocate::boxed(self);
        }
        T::compact(self, compactor);
    }
}

fn arc_bytes<T: ?Sized>(shared: &Arc<T>) -> usize {
    ARC_COUNTS.max(align_of_val(&**shared)) + size_of_val(&**shared)
}

/// The counts lie just before the contents.
fn prefetch_arc<T: ?Sized>(shared: &Arc<T>) {
    let contents = Arc::as_ptr(shared).cast::<u8>();
    prefetch(contents.wrapping_sub(ARC_COUNTS));
    if std::mem::needs_drop::<T>() {
        prefetch(contents.wrapping_add(64 - ARC_COUNTS));
        prefetch(contents.wrapping_add(size_of_val(&**shared).min(128)).wrapping_sub(1));
    }
}

/// Moves an `Arc` with `relocate`, and then what it holds with `compact`.
#[inline]
fn compact_arc<T: ?Sized>(
    shared: &mut Arc<T>,
    compactor: &mut Compactor,
    relocate: impl FnOnce(&mut Arc<T>) -> Option<&mut T>,
    compact: impl FnOnce(&mut T, &mut Compactor),
) {
    let (bytes, holds_more) = (arc_bytes(shared), std::mem::needs_drop::<T>());
    let moves = compactor.wants(&**shared, bytes);
    // Asking whether it is shared fetches the counts, so that is left for last.
    if moves || holds_more {
        compactor.within_shared(Arc::as_ptr(shared).cast(), bytes, |compactor| {
            let contents = if moves { relocate(shared) } else { Arc::get_mut(shared) };
            contents.map(|contents| compact(contents, compactor)).is_some()
        });
    }
}

impl<T: Weigh> Weigh for Arc<T> {
    forward_cloned_types!(T);

    fn expect_drop(&self, _: Private) {
        prefetch_arc(self);
    }

    fn heap_size(&self) -> u64 {
        with_buffer(arc_bytes(self), T::heap_size(self))
    }

    fn compact(&mut self, compactor: &mut Compactor) {
        compact_arc(self, compactor, relocate::shared, T::compact);
    }
}

impl<T: Weigh> Weigh for Arc<[T]> {
    forward_cloned_types!(T);

    fn expect_drop(&self, _: Private) {
        prefetch_arc(self);
    }

    fn heap_size(&self) -> u64 {
        with_buffer(arc_bytes(self), items_size(&**self))
    }

    fn compact(&mut self, compactor: &mut Compactor) {
        compact_arc(self, compactor, relocate::shared_slice, |items, compactor| {
            compact_items(items, compactor);
        });
    }
}

impl Weigh for Arc<str> {
    fn expect_drop(&self, _: Private) {
        prefetch_arc(self);
    }

    fn heap_size(&self) -> u64 {
        allocation_size(arc_bytes(self))
    }

    fn compact(&mut self, compactor: &mut Compactor) {
        fn relocate(text: &mut Arc<str>) -> Option<&mut str> {
            *text = Arc::from(&*Arc::get_mut(text)?);
            Arc::get_mut(text)
        }
        compact_arc(self, compactor, relocate, |_, _| ());
    }
}

/// Charged for its own length. A slice keeps its whole parent buffer alive, which cannot be seen
/// from here: the governor finds that out, but a fixed cache does not.
impl Weigh for Bytes {
    fn heap_size(&self) -> u64 {
        // The record is allocated by the first clone.
        with_buffer(self.len(), if self.is_empty() { 0 } else { allocation_size(BYTES_RECORD) })
    }

    fn compact(&mut self, compactor: &mut Compactor) {
        // Static and borrowed buffers are never unique.
        if compactor.asks_jemalloc() && !self.is_unique() {
            return;
        }
        let is_short = is_small(self.len()) && self.len() < SHORT_BYTES;
        if !(compactor.wants(&**self, self.len()) || is_short && compactor.moves_hidden()) {
            return;
        }
        compactor.within_shared(self.as_ptr(), self.len(), |_| {
            self.is_unique() && {
                // Cloned now, so that no reader has to allocate the record in the program's pages.
                *self = Bytes::copy_from_slice(self).clone();
                true
            }
        });
    }
}
