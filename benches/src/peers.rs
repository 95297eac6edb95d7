//! Every cache behind one interface, each with the same hasher where it takes one.

use std::hash::Hash;

use bellows_cache::{Cache, DefaultHashBuilder, Weigh};

pub trait Item: Clone + Weigh + Send + Sync + 'static {}
impl<T: Clone + Weigh + Send + Sync + 'static> Item for T {}

pub trait Peer<K, V>: Sync {
    fn with_room_for(entries: usize) -> Self;
    fn get(&self, key: &K) -> Option<V>;
    fn insert(&self, key: K, value: V);
}

pub type Bellows<K, V> = Cache<K, V>;

impl<K: Item + Hash + Eq, V: Item> Peer<K, V> for Bellows<K, V> {
    fn with_room_for(entries: usize) -> Self {
        Self::builder().max_entries(entries).build().unwrap()
    }

    #[inline]
    fn get(&self, key: &K) -> Option<V> {
        self.get(key)
    }

    #[inline]
    fn insert(&self, key: K, value: V) {
        self.insert(key, value);
    }
}

pub type Quick<K, V> =
    quick_cache::sync::Cache<K, V, quick_cache::UnitWeighter, DefaultHashBuilder>;

impl<K: Item + Hash + Eq, V: Item> Peer<K, V> for Quick<K, V> {
    fn with_room_for(entries: usize) -> Self {
        Self::with(
            entries,
            entries as u64,
            quick_cache::UnitWeighter,
            Default::default(),
            Default::default(),
        )
    }

    #[inline]
    fn get(&self, key: &K) -> Option<V> {
        self.get(key)
    }

    #[inline]
    fn insert(&self, key: K, value: V) {
        self.insert(key, value);
    }
}
