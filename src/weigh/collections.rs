//! [`Weigh`] for the standard collections.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet, VecDeque};
use std::mem::needs_drop;

use super::{
    ClonedTypes, Private, Weigh, compact_items, forward_cloned_types, items_size, with_buffer,
};
use crate::heap::{Compactor, relocate, relocate_map};
use crate::memory::{allocation_size, prefetch};

#[inline]
fn moved<T>(mut items: Vec<T>) -> Vec<T> {
    relocate::vector(&mut items);
    items
}

impl<T: Weigh> Weigh for Vec<T> {
    forward_cloned_types!(T);

    fn expect_drop(&self, _: Private) {
        if needs_drop::<T>() {
            prefetch(self.as_ptr());
        }
    }

    fn heap_size(&self) -> u64 {
        with_buffer(self.capacity() * size_of::<T>(), items_size(self))
    }

    #[inline]
    fn compact(&mut self, compactor: &mut Compactor) {
        if compactor.wants(self.as_slice(), self.capacity() * size_of::<T>()) {
            relocate::vector(self);
        }
        compact_items(self, compactor);
    }
}

impl<T: Weigh> Weigh for Box<[T]> {
    forward_cloned_types!(T);

    fn heap_size(&self) -> u64 {
        with_buffer(size_of_val(&**self), items_size(self))
    }

    fn compact(&mut self, compactor: &mut Compactor) {
        if compactor.wants(&**self, size_of_val(&**self)) {
            *self = moved(std::mem::take(self).into_vec()).into_boxed_slice();
        }
        compact_items(self, compactor);
    }
}

impl<T: Weigh> Weigh for VecDeque<T> {
    forward_cloned_types!(T);

    fn heap_size(&self) -> u64 {
        with_buffer(self.capacity() * size_of::<T>(), items_size(self))
    }

    fn compact(&mut self, compactor: &mut Compactor) {
        if compactor.wants(self.as_slices().0, self.capacity() * size_of::<T>()) {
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

/// Whether a hash table of `bytes` should be rebuilt, which is also the only way to reach its keys.
fn wants_table<K>(compactor: &mut Compactor, key: Option<&K>, bytes: usize) -> bool {
    match key {
        Some(key) if needs_drop::<K>() => compactor.wants_hidden(key),
        Some(key) => compactor.wants(key, bytes),
        None => bytes > 0 && crate::heap::is_small(bytes) && compactor.moves_hidden(),
    }
}

/// An emptied tree keeps its root, which a rebuild drops.
fn wants_tree<K>(compactor: &mut Compactor, key: Option<&K>) -> bool {
    key.map_or(compactor.moves_hidden(), |key| compactor.wants_hidden(key))
}

impl<K: Weigh, V: Weigh, S> Weigh for HashMap<K, V, S> {
    forward_cloned_types!(K, V);

    fn heap_size(&self) -> u64 {
        let items = items_size(self.keys()).saturating_add(items_size(self.values()));
        with_buffer(hash_table_size::<(K, V)>(self.capacity()), items)
    }

    fn compact(&mut self, compactor: &mut Compactor) {
        if wants_table(compactor, self.keys().next(), hash_table_size::<(K, V)>(self.capacity())) {
            relocate_map::hash_map(self, |key| key.compact(compactor));
        }
        compact_items(self.values_mut(), compactor);
    }
}

impl<T: Weigh, S> Weigh for HashSet<T, S> {
    forward_cloned_types!(T);

    fn heap_size(&self) -> u64 {
        with_buffer(hash_table_size::<T>(self.capacity()), items_size(self))
    }

    fn compact(&mut self, compactor: &mut Compactor) {
        if wants_table(compactor, self.iter().next(), hash_table_size::<T>(self.capacity())) {
            relocate_map::hash_set(self, |item| item.compact(compactor));
        }
    }
}

impl<K: Weigh, V: Weigh> Weigh for BTreeMap<K, V> {
    forward_cloned_types!(K, V);

    fn heap_size(&self) -> u64 {
        let items = items_size(self.keys()).saturating_add(items_size(self.values()));
        tree_size::<(K, V)>(self.len()).saturating_add(items)
    }

    fn compact(&mut self, compactor: &mut Compactor) {
        if wants_tree(compactor, self.keys().next()) {
            relocate_map::tree_map(self, |key| key.compact(compactor));
        }
        compact_items(self.values_mut(), compactor);
    }
}

impl<T: Weigh> Weigh for BTreeSet<T> {
    forward_cloned_types!(T);

    fn heap_size(&self) -> u64 {
        tree_size::<T>(self.len()).saturating_add(items_size(self))
    }

    fn compact(&mut self, compactor: &mut Compactor) {
        if wants_tree(compactor, self.iter().next()) {
            relocate_map::tree_set(self, |item| item.compact(compactor));
        }
    }
}
