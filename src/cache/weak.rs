//! A handle that does not keep its cache alive.

use std::fmt;
use std::sync::{Arc, Weak};

use super::Cache;
use super::owner::Owner;
use super::shard::hasher::DefaultHashBuilder;

/// A handle that does not keep its cache alive. Made by [`Cache::downgrade`].
///
/// A listener or a value that needs its own cache should hold one of these. A [`Cache`] there would
/// be a cycle, and the cache would never be dropped.
pub struct WeakCache<K, V, S = DefaultHashBuilder>(pub(super) Weak<Owner<K, V, S>>);

impl<K, V, S> WeakCache<K, V, S> {
    /// The cache, unless its last handle has been dropped.
    pub fn upgrade(&self) -> Option<Cache<K, V, S>> {
        self.0.upgrade().map(|owner| Cache { core: Arc::clone(&owner.core), owner })
    }
}

impl<K, V, S> Clone for WeakCache<K, V, S> {
    fn clone(&self) -> Self {
        Self(Weak::clone(&self.0))
    }
}

impl<K, V, S> fmt::Debug for WeakCache<K, V, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("WeakCache")
    }
}
