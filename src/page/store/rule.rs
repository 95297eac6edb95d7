//! What is cached, and for how long it is trusted.

use std::time::Duration;

use crate::page::CacheMode;

/// How a [`CachedStore`](super::CachedStore) treats one path, or one call.
///
/// Return it from [`CachedStore::path_rule`](super::CachedStore::path_rule), or put it in the
/// `extensions` of a call's options. What a call's rule leaves unset comes from the path's rule,
/// and then from the store.
///
/// ```
/// use bellows_cache::page::{CacheMode, CacheRule};
///
/// let mut once = object_store::GetOptions::new();
/// once.extensions.insert(CacheRule::new().mode(CacheMode::Passive));
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[must_use]
pub struct CacheRule {
    pub(super) mode: Option<CacheMode>,
    pub(super) revalidate_after: Option<Duration>,
    pub(super) is_immutable: bool,
    pub(super) fill_on_write: Option<bool>,
}

impl CacheRule {
    /// A rule that changes nothing.
    pub fn new() -> Self {
        Self::default()
    }

    /// Whether reads take from the cache and add to it.
    pub fn mode(self, mode: CacheMode) -> Self {
        Self { mode: Some(mode), ..self }
    }

    /// As [`CachedStore::revalidate_after`](super::CachedStore::revalidate_after).
    pub fn revalidate_after(self, age: Duration) -> Self {
        Self { revalidate_after: Some(age), is_immutable: false, ..self }
    }

    /// Says that the object never changes. It is then never revalidated, and the cache also answers
    /// `head` and conditional reads.
    pub fn immutable(self) -> Self {
        Self { is_immutable: true, ..self.revalidate_after(Duration::MAX) }
    }

    /// Whether a put or a multipart upload also stores its bytes in the cache. That takes one more
    /// `head` request, and a store that has strong ETags.
    pub fn fill_on_write(self, fill: bool) -> Self {
        Self { fill_on_write: Some(fill), ..self }
    }

    pub(super) fn or(self, other: Self) -> Self {
        Self {
            mode: self.mode.or(other.mode),
            revalidate_after: self.revalidate_after.or(other.revalidate_after),
            is_immutable: self.revalidate_after.map_or(other.is_immutable, |_| self.is_immutable),
            fill_on_write: self.fill_on_write.or(other.fill_on_write),
        }
    }
}
