//! What an entry costs, and how its memory is moved.

use std::any::Any;
use std::sync::Arc;

use bytes::Bytes;

use crate::memory::Compactor;

/// A type that knows how much heap memory it owns.
///
/// It is implemented for the standard types, `Arc` and [`Bytes`]. For other types, implement it or
/// give the cache a [`weigher`](crate::CacheBuilder::weigher).
///
/// ```
/// use bellows_cache::{Compactor, Weigh};
///
/// struct User {
///     id: u64,
///     name: String,
///     groups: Vec<u32>,
/// }
///
/// impl Weigh for User {
///     fn heap_size(&self) -> u64 {
///         self.name.heap_size() + self.groups.heap_size()
///     }
///
///     fn compact(&mut self, compactor: &mut Compactor) {
///         self.name.compact(compactor);
///         self.groups.compact(compactor);
///     }
/// }
/// ```
#[diagnostic::on_unimplemented(
    note = "implement `Weigh` for it, or give the cache a `.weigher(|key, value| heap_bytes)`"
)]
pub trait Weigh {
    /// The heap bytes that this value owns, without `size_of::<Self>()`. Round each allocation with
    /// [`allocation_size`](crate::allocation_size). It is asked once, at insertion.
    fn heap_size(&self) -> u64;

    /// Reallocates the parts that `compactor` says are worth moving, and changes nothing else.
    ///
    /// The default moves nothing. The limit holds all the same, but when values are under 16 KiB
    /// the governor must then evict far more of them to get pages back. This runs under the shard's
    /// lock, so it must not use the cache.
    fn compact(&mut self, compactor: &mut Compactor) {
        let _ = compactor;
    }

    /// Starts to fetch what dropping this value will touch. Only this crate can name the argument.
    #[doc(hidden)]
    #[inline]
    fn expect_drop(&self, _: sealed::Private) {}
}

/// How a [`CacheBuilder`](crate::CacheBuilder) weighs entries: [`ByWeigh`], or a closure.
#[diagnostic::on_unimplemented(
    message = "the cache cannot tell the size of `{K}` keys and `{V}` values",
    note = "implement `Weigh` for both, or give the cache a `.weigher(|key, value| heap_bytes)`"
)]
pub trait Weigher<K, V>: sealed::Sealed<K, V> {}

impl<K, V, W: sealed::Sealed<K, V>> Weigher<K, V> for W {}

/// The default [`Weigher`], which asks the key's and the value's [`Weigh`].
#[derive(Clone, Copy, Debug)]
pub struct ByWeigh(pub(super) ());

pub(super) mod sealed {
    #[derive(Debug)]
    pub struct Private;

    pub trait Sealed<K, V>: Send + Sync {
        fn expect_drop(&self, _value: &V) {}
        fn weigh(&self, key: &K, value: &V) -> u64;
        fn compact(&self, key: &mut K, value: &mut V, compactor: &mut super::Compactor);
    }
}

impl<K: Weigh, V: Weigh> sealed::Sealed<K, V> for ByWeigh {
    fn expect_drop(&self, value: &V) {
        value.expect_drop(sealed::Private);
    }

    fn weigh(&self, key: &K, value: &V) -> u64 {
        key.heap_size().saturating_add(value.heap_size())
    }

    fn compact(&self, key: &mut K, value: &mut V, compactor: &mut Compactor) {
        key.compact(compactor);
        value.compact(compactor);
    }
}

impl<K: 'static, V: 'static, F> sealed::Sealed<K, V> for F
where
    F: Fn(&K, &V) -> u64 + Send + Sync + 'static,
{
    fn weigh(&self, key: &K, value: &V) -> u64 {
        self(key, value)
    }

    fn compact(&self, key: &mut K, value: &mut V, compactor: &mut Compactor) {
        compact_if_known(key, compactor);
        compact_if_known(value, compactor);
    }
}

/// With a weigher we cannot ask whether a type implements [`Weigh`], but we can know common ones.
fn compact_if_known<T: 'static>(value: &mut T, compactor: &mut Compactor) {
    macro_rules! try_each {
        ($($known:ty),*) => {$(
            if let Some(value) = (value as &mut dyn Any).downcast_mut::<$known>() {
                return value.compact(compactor);
            }
        )*};
    }
    try_each!(Vec<u8>, Box<[u8]>, Arc<[u8]>, Arc<Vec<u8>>, Bytes);
    try_each!(String, Box<str>, Arc<str>, Arc<String>);
}
