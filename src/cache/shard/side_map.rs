//! A small map by hash, for what a shard holds beside its table.

use std::collections::BTreeMap;
use std::ops::Range;

/// Names one item: its hash, and a number that tells equal hashes apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct SideKey(u64, usize);

impl SideKey {
    /// The hash is turned so that keys sort by table position, as a walk needs.
    #[inline]
    pub(crate) fn new(hash: u64, distinction: usize) -> Self {
        Self(hash.rotate_left(32), distinction)
    }
}

/// Unlike a hash table, it gives its memory back as it empties.
pub(crate) struct SideMap<T>(pub(crate) BTreeMap<SideKey, T>);

impl<T> Default for SideMap<T> {
    fn default() -> Self {
        Self(BTreeMap::new())
    }
}

impl<T> SideMap<T> {
    #[inline]
    pub(crate) fn find(&self, hash: u64, is_it: impl Fn(&T) -> bool) -> Option<(SideKey, &T)> {
        if self.0.is_empty() {
            return None;
        }
        let same_hash = self.0.range(SideKey::new(hash, 0)..=SideKey::new(hash, usize::MAX));
        same_hash.map(|(key, item)| (*key, item)).find(|(_, item)| is_it(item))
    }

    /// The items whose table position is in `positions`.
    pub(crate) fn within(&self, positions: Range<u64>) -> impl Iterator<Item = &T> {
        let from = self.0.range(SideKey(positions.start << 32, 0)..);
        from.take_while(move |(key, _)| key.0 >> 32 < positions.end).map(|(_, item)| item)
    }
}
