//! Moving the tables and nodes of the standard maps and sets, and reaching their keys.
//!
//! `Weigh` asks no `Hash`, `Ord` or `Clone` of a map's contents, so a map cannot be rebuilt, and it
//! lends no key mutably. Its `Clone` does copy the whole structure, without hashing or comparing. So
//! the map is viewed as one of [`Bits`], whose clone is a move.
//!
//! This rests on one fact that the language does not promise: a collection is laid out the same
//! when its parameters are replaced by transparent wrappers. The compiler lays types out by their
//! fields' sizes, alignments and niches, which such wrappers keep. What can be checked of that is
//! checked below, and a map stays where it is if a check fails.
#![allow(unsafe_code)]

use std::any::Any;
use std::cell::Cell;
use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::mem::{ManuallyDrop, offset_of};
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::ptr;

/// Visits the key at an address.
type Visitor<'a> = &'a mut dyn FnMut(*mut ());

thread_local! {
    /// Null, or the visitor of the innermost `relocate` that is running on this thread.
    static VISITOR: Cell<*mut Visitor<'static>> = const { Cell::new(ptr::null_mut()) };
}

/// A `T` that is never dropped, and whose clone is a copy of its bits. A key is visited as well.
#[repr(transparent)]
struct Bits<T, const IS_KEY: bool = false>(ManuallyDrop<T>);

impl<T, const IS_KEY: bool> Clone for Bits<T, IS_KEY> {
    fn clone(&self) -> Self {
        // SAFETY: only `relocate` clones these, once each, and it never uses the originals again.
        let mut copy = unsafe { ptr::read(self) };
        if IS_KEY {
            // SAFETY: `relocate` has set the visitor, and it is not running. Any `relocate` that it
            // calls sets another.
            (unsafe { &mut *VISITOR.get() })((&raw mut copy).cast());
        }
        copy
    }
}

/// Moves `collection` to fresh allocations, and calls `visit` with each key on the way.
///
/// # Safety
/// `View` must be `C` with each parameter wrapped in [`Bits`], and only `K` marked as the key.
unsafe fn relocate<C, View: Clone, K, V>(collection: &mut C, mut visit: impl FnMut(&mut K)) {
    let is_laid_out_alike = size_of::<C>() == size_of::<View>()
        && align_of::<C>() == align_of::<View>()
        && offset_of!((K, V), 0) == offset_of!((Bits<K, true>, Bits<V>), 0)
        && offset_of!((K, V), 1) == offset_of!((Bits<K, true>, Bits<V>), 1);
    if !is_laid_out_alike {
        return;
    }
    // Visited keys may have freed what the old copies point to, so the clone must run to its end.
    let mut panic: Option<Box<dyn Any + Send>> = None;
    let mut visitor: Visitor<'_> = &mut |key| {
        if panic.is_none() {
            // SAFETY: only `Bits<K, true>` calls this, with the address of its own fresh copy.
            panic = catch_unwind(AssertUnwindSafe(|| visit(unsafe { &mut *key.cast() }))).err();
        }
    };
    let outer = VISITOR.replace((&raw mut visitor).cast());
    // SAFETY: the two types are laid out alike, as the module's comment explains.
    let view = unsafe { &mut *ptr::from_mut(collection).cast::<View>() };
    // Nothing here unwinds. Dropping the old view frees its table or nodes, and drops no content.
    *view = view.clone();
    VISITOR.set(outer);
    if let Some(panic) = panic {
        resume_unwind(panic);
    }
}

pub(crate) fn hash_map<K, V, S>(map: &mut HashMap<K, V, S>, visit: impl FnMut(&mut K)) {
    // SAFETY: the view is as required.
    unsafe { relocate::<_, HashMap<Bits<K, true>, Bits<V>, Bits<S>>, K, V>(map, visit) }
}

pub(crate) fn hash_set<K, S>(set: &mut HashSet<K, S>, visit: impl FnMut(&mut K)) {
    // SAFETY: the view is as required.
    unsafe { relocate::<_, HashSet<Bits<K, true>, Bits<S>>, K, ()>(set, visit) }
}

pub(crate) fn tree_map<K, V>(map: &mut BTreeMap<K, V>, visit: impl FnMut(&mut K)) {
    // SAFETY: the view is as required.
    unsafe { relocate::<_, BTreeMap<Bits<K, true>, Bits<V>>, K, V>(map, visit) }
}

pub(crate) fn tree_set<K>(set: &mut BTreeSet<K>, visit: impl FnMut(&mut K)) {
    // SAFETY: the view is as required.
    unsafe { relocate::<_, BTreeSet<Bits<K, true>>, K, ()>(set, visit) }
}

#[cfg(test)]
mod tests {
    use std::fmt::Debug;
    use std::hash::Hash;
    use std::sync::Arc;

    use super::*;

    fn check<K: Clone + Debug + Hash + Ord, V: Clone + Debug + PartialEq>(make: fn(u8) -> (K, V)) {
        for len in [0, 1, 5, 200] {
            let pairs = || (0..len).map(make);
            let mut visits = 0;
            let mut visit = |key: &mut K| (*key, visits) = (key.clone(), visits + 1);
            let (mut hashed, mut sorted) = (HashMap::from_iter(pairs()), pairs().collect());
            let mut hashed_keys: HashSet<K> = pairs().map(|pair| pair.0).collect();
            let mut sorted_keys: BTreeSet<K> = pairs().map(|pair| pair.0).collect();
            let places = |map: &HashMap<K, V>| Vec::from_iter(map.keys().map(ptr::from_ref));
            let before = places(&hashed);
            hash_map(&mut hashed, &mut visit);
            tree_map(&mut sorted, &mut visit);
            hash_set(&mut hashed_keys, &mut visit);
            tree_set(&mut sorted_keys, &mut visit);
            assert_eq!(visits, 4 * usize::from(len));
            assert!(places(&hashed).iter().zip(before).all(|(&new, old)| new != old));
            for (key, value) in pairs() {
                assert_eq!(
                    [hashed.remove(&key), sorted.remove(&key)],
                    [0; 2].map(|_| Some(value.clone()))
                );
                assert!(hashed_keys.remove(&key) && sorted_keys.remove(&key));
            }
            assert!(hashed.is_empty() && sorted.is_empty());
        }
    }

    #[test]
    fn contents_of_any_shape_survive() {
        check(|n| (n.to_string(), vec![n; 3]));
        check(|n| (n, u128::from(n)));
        check(|n| (u64::from(n), n % 2 == 0));
        check(|n| (char::from(n), u32::from(n)));
        check(|n| ((n, Some(Box::new(n))), ()));
    }

    #[test]
    fn a_visitor_that_panics_leaves_every_entry_owned_once() {
        let token = Arc::new(());
        let mut map: BTreeMap<_, _> = (0..50).map(|n| (Box::new(n), Arc::clone(&token))).collect();
        let visit = |key: &mut Box<i32>| assert!(*std::mem::replace(key, key.clone()) != 20);
        assert!(catch_unwind(AssertUnwindSafe(|| tree_map(&mut map, visit))).is_err());
        assert!(map.keys().map(|key| **key).eq(0..50) && Arc::strong_count(&token) == 51);
        drop(map);
        assert_eq!(Arc::strong_count(&token), 1);
    }
}
