//! [`Weigh`] for the standard library's types and for `Bytes`.

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet, VecDeque};
use std::ffi::{CString, OsString};
use std::num::NonZero;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic;
use std::{net, time};

use bytes::Bytes;

use super::group::prefetch;
use super::weigh::Weigh;
use super::weigh::sealed::Private;
use crate::memory::{Compactor, allocation_size, relocate};

const ARC_COUNTS: usize = 2 * size_of::<usize>();

macro_rules! own_no_heap {
    ($($type:ty),* $(,)?) => {$(
        impl Weigh for $type {
            #[inline]
            fn heap_size(&self) -> u64 {
                0
            }
        }
    )*};
}

macro_rules! integers {
    ($($type:ty),*) => { own_no_heap!($($type, NonZero<$type>),*); };
}

integers!(u8, u16, u32, u64, u128, usize, i8, i16, i32, i64, i128, isize);
own_no_heap!((), bool, char, f32, f64, time::Duration, time::Instant, time::SystemTime);
own_no_heap!(net::IpAddr, net::Ipv4Addr, net::Ipv6Addr, net::SocketAddr, std::any::TypeId);
own_no_heap!(atomic::AtomicBool, atomic::AtomicU32, atomic::AtomicU64, atomic::AtomicUsize);

/// What it points to is not freed by eviction.
impl<T: ?Sized> Weigh for &T {
    fn heap_size(&self) -> u64 {
        0
    }
}

/// Items without a destructor own nothing, which saves walking every byte of a buffer.
fn items_size<'a, T: Weigh + 'a>(items: impl IntoIterator<Item = &'a T>) -> u64 {
    if !std::mem::needs_drop::<T>() {
        return 0;
    }
    items.into_iter().map(T::heap_size).fold(0, u64::saturating_add)
}

fn compact_items<'a, T: Weigh + 'a>(
    items: impl IntoIterator<Item = &'a mut T>,
    compactor: &mut Compactor,
) {
    if std::mem::needs_drop::<T>() {
        items.into_iter().for_each(|item| item.compact(compactor));
    }
}

fn with_buffer(buffer: usize, items: u64) -> u64 {
    allocation_size(buffer).saturating_add(items)
}

/// Keeps the capacity, since that is what the entry was charged for.
fn moved<T>(mut items: Vec<T>) -> Vec<T> {
    let mut fresh = Vec::with_capacity(items.capacity());
    fresh.append(&mut items);
    fresh
}

impl<T: Weigh> Weigh for Vec<T> {
    fn heap_size(&self) -> u64 {
        with_buffer(self.capacity() * size_of::<T>(), items_size(self))
    }

    fn compact(&mut self, compactor: &mut Compactor) {
        if compactor.should_move(self.as_slice()) {
            *self = moved(std::mem::take(self));
        }
        compact_items(self, compactor);
    }
}

impl<T: Weigh> Weigh for Box<[T]> {
    fn heap_size(&self) -> u64 {
        with_buffer(size_of_val(&**self), items_size(self))
    }

    fn compact(&mut self, compactor: &mut Compactor) {
        let mut items = std::mem::take(self).into_vec();
        if compactor.should_move(items.as_slice()) {
            items = moved(items);
        }
        *self = items.into_boxed_slice();
        compact_items(self, compactor);
    }
}

impl<T: Weigh> Weigh for Box<T> {
    fn heap_size(&self) -> u64 {
        with_buffer(size_of::<T>(), T::heap_size(self))
    }

    fn compact(&mut self, compactor: &mut Compactor) {
        if compactor.should_move(&**self) {
            relocate::boxed(self);
        }
        T::compact(self, compactor);
    }
}

/// Charged in full, however many share it. It moves only while nobody else holds it.
/// They lie just before the value.
fn prefetch_counts<T: ?Sized>(shared: &Arc<T>) {
    prefetch(Arc::as_ptr(shared).cast::<u8>().wrapping_sub(ARC_COUNTS));
}

impl<T: Weigh> Weigh for Arc<T> {
    fn expect_drop(&self, _: Private) {
        prefetch_counts(self);
    }

    fn heap_size(&self) -> u64 {
        with_buffer(ARC_COUNTS.max(align_of::<T>()) + size_of::<T>(), T::heap_size(self))
    }

    fn compact(&mut self, compactor: &mut Compactor) {
        if compactor.should_move(&**self) {
            relocate::shared(self);
        }
        if std::mem::needs_drop::<T>() {
            compact_items(Arc::get_mut(self), compactor);
        }
    }
}

/// Charged in full, however many share it. It moves only while nobody else holds it.
impl<T: Weigh> Weigh for Arc<[T]> {
    fn expect_drop(&self, _: Private) {
        prefetch_counts(self);
    }

    fn heap_size(&self) -> u64 {
        with_buffer(ARC_COUNTS.max(align_of::<T>()) + size_of_val(&**self), items_size(&**self))
    }

    fn compact(&mut self, compactor: &mut Compactor) {
        if compactor.should_move(&**self) {
            relocate::shared_slice(self);
        }
        if std::mem::needs_drop::<T>() {
            compact_items(Arc::get_mut(self).into_iter().flatten(), compactor);
        }
    }
}

impl Weigh for String {
    fn heap_size(&self) -> u64 {
        allocation_size(self.capacity())
    }

    fn compact(&mut self, compactor: &mut Compactor) {
        if compactor.should_move(self.as_str()) {
            *self = String::with_capacity(self.capacity()) + self;
        }
    }
}

impl Weigh for Box<str> {
    fn heap_size(&self) -> u64 {
        allocation_size(self.len())
    }

    fn compact(&mut self, compactor: &mut Compactor) {
        if compactor.should_move(&**self) {
            *self = self.clone();
        }
    }
}

impl Weigh for Arc<str> {
    fn expect_drop(&self, _: Private) {
        prefetch_counts(self);
    }

    fn heap_size(&self) -> u64 {
        allocation_size(ARC_COUNTS + self.len())
    }

    fn compact(&mut self, compactor: &mut Compactor) {
        if compactor.should_move(&**self) && Arc::get_mut(self).is_some() {
            *self = Arc::from(&**self);
        }
    }
}

/// Charged for its own length. A slice keeps its whole parent buffer alive, which cannot be seen
/// from here: the governor finds that out, but a fixed cache does not.
impl Weigh for Bytes {
    fn heap_size(&self) -> u64 {
        // The record that its first clone allocates.
        let sharing = if self.is_empty() { 0 } else { allocation_size(3 * size_of::<usize>()) };
        with_buffer(self.len(), sharing)
    }

    fn compact(&mut self, compactor: &mut Compactor) {
        if compactor.should_move(&**self) && self.is_unique() {
            *self = Bytes::copy_from_slice(self);
        }
    }
}

impl<T: ToOwned<Owned: Weigh> + ?Sized> Weigh for Cow<'_, T> {
    fn heap_size(&self) -> u64 {
        match self {
            Cow::Borrowed(_) => 0,
            Cow::Owned(owned) => owned.heap_size(),
        }
    }

    fn compact(&mut self, compactor: &mut Compactor) {
        if let Cow::Owned(owned) = self {
            owned.compact(compactor);
        }
    }
}

macro_rules! system_strings {
    ($($type:ty: $text:ident => $capacity:expr, $bytes:expr;)*) => {$(
        impl Weigh for $type {
            fn heap_size(&self) -> u64 {
                let $text = self;
                allocation_size($capacity)
            }

            fn compact(&mut self, compactor: &mut Compactor) {
                let $text = &*self;
                if compactor.should_move($bytes) {
                    *self = self.clone();
                }
            }
        }
    )*};
}

system_strings! {
    PathBuf: text => text.capacity(), text.as_path();
    OsString: text => text.capacity(), text.as_os_str();
    CString: text => text.count_bytes() + 1, text.as_bytes();
}

impl<T: Weigh> Weigh for Option<T> {
    fn heap_size(&self) -> u64 {
        self.as_ref().map_or(0, T::heap_size)
    }

    fn compact(&mut self, compactor: &mut Compactor) {
        compact_items(self, compactor);
    }
}

impl<T: Weigh, E: Weigh> Weigh for Result<T, E> {
    fn heap_size(&self) -> u64 {
        self.as_ref().map_or_else(E::heap_size, T::heap_size)
    }

    fn compact(&mut self, compactor: &mut Compactor) {
        match self {
            Ok(value) => value.compact(compactor),
            Err(error) => error.compact(compactor),
        }
    }
}

impl<T: Weigh, const N: usize> Weigh for [T; N] {
    fn heap_size(&self) -> u64 {
        items_size(self)
    }

    fn compact(&mut self, compactor: &mut Compactor) {
        compact_items(self, compactor);
    }
}

macro_rules! tuples {
    ($(($($part:ident $place:tt),+))*) => {$(
        impl<$($part: Weigh),+> Weigh for ($($part,)+) {
            fn heap_size(&self) -> u64 {
                0u64$(.saturating_add(self.$place.heap_size()))+
            }

            fn compact(&mut self, compactor: &mut Compactor) {
                $(self.$place.compact(compactor);)+
            }
        }
    )*};
}

tuples! {
    (A 0) (A 0, B 1) (A 0, B 1, C 2) (A 0, B 1, C 2, D 3) (A 0, B 1, C 2, D 3, E 4)
    (A 0, B 1, C 2, D 3, E 4, F 5)
}

impl<T: Weigh> Weigh for VecDeque<T> {
    fn heap_size(&self) -> u64 {
        with_buffer(self.capacity() * size_of::<T>(), items_size(self))
    }

    fn compact(&mut self, compactor: &mut Compactor) {
        if compactor.should_move(self.as_slices().0) {
            *self = moved(std::mem::take(self).into()).into();
        }
        compact_items(self, compactor);
    }
}

/// A power-of-two number of buckets, each with a control byte.
fn hash_table_size<T>(capacity: usize) -> usize {
    if capacity == 0 { 0 } else { (capacity + 1).next_power_of_two() * (size_of::<T>() + 1) + 16 }
}

/// Nodes have room for eleven items, and hold about six.
fn tree_size<T>(len: usize) -> u64 {
    allocation_size(11 * size_of::<T>() + 16).saturating_mul(len.div_ceil(6) as u64)
}

impl<K: Weigh, V: Weigh, S> Weigh for HashMap<K, V, S> {
    fn heap_size(&self) -> u64 {
        let items = items_size(self.keys()).saturating_add(items_size(self.values()));
        with_buffer(hash_table_size::<(K, V)>(self.capacity()), items)
    }

    fn compact(&mut self, compactor: &mut Compactor) {
        compact_items(self.values_mut(), compactor);
    }
}

impl<T: Weigh, S> Weigh for HashSet<T, S> {
    fn heap_size(&self) -> u64 {
        with_buffer(hash_table_size::<T>(self.capacity()), items_size(self))
    }
}

impl<K: Weigh, V: Weigh> Weigh for BTreeMap<K, V> {
    fn heap_size(&self) -> u64 {
        let items = items_size(self.keys()).saturating_add(items_size(self.values()));
        tree_size::<(K, V)>(self.len()).saturating_add(items)
    }

    fn compact(&mut self, compactor: &mut Compactor) {
        compact_items(self.values_mut(), compactor);
    }
}

impl<T: Weigh> Weigh for BTreeSet<T> {
    fn heap_size(&self) -> u64 {
        tree_size::<T>(self.len()).saturating_add(items_size(self))
    }
}
