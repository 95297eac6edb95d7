//! The simplest cache that could be right: two lists, searched from end to end.

use super::Value;
use crate::Policy;

#[derive(Default)]
pub(super) struct Reference {
    /// Probation and protected, oldest first.
    queues: [Vec<(u16, Value)>; 2],
    /// The policy and the bounds, if the model does its own evicting.
    exact: Option<(Policy, u64, usize)>,
    /// Misses and hits.
    pub(super) lookups: [u64; 2],
}

fn bytes<'a>(entries: impl IntoIterator<Item = &'a (u16, Value)>) -> u64 {
    entries.into_iter().map(|(_, value)| value.bytes).sum()
}

impl Reference {
    pub(super) fn exact(policy: Policy, max_size: u64, max_entries: usize) -> Self {
        Self { exact: Some((policy, max_size, max_entries)), ..Self::default() }
    }

    pub(super) fn following() -> Self {
        Self::default()
    }

    fn entries(&self) -> impl Iterator<Item = &(u16, Value)> {
        self.queues.iter().flatten()
    }

    pub(super) fn peek(&self, key: u16) -> Option<Value> {
        self.entries().find(|(stored, _)| *stored == key).map(|(_, value)| *value)
    }

    pub(super) fn remove(&mut self, key: u16) -> Option<Value> {
        let value = self.peek(key);
        self.queues.iter_mut().for_each(|queue| queue.retain(|(stored, _)| *stored != key));
        value
    }

    pub(super) fn get(&mut self, key: u16) -> Option<Value> {
        let value = self.remove(key);
        self.lookups[usize::from(value.is_some())] += 1;
        self.push_used(key, value?);
        value
    }

    fn push_used(&mut self, key: u16, value: Value) {
        self.queues[usize::from(matches!(self.exact, Some((Policy::Slru, ..))))].push((key, value));
        self.demote();
    }

    fn demote(&mut self) {
        while self.exact.is_some_and(|(_, max_size, _)| bytes(&self.queues[1]) > max_size / 2) {
            let oldest = self.queues[1].remove(0);
            self.queues[0].push(oldest);
        }
    }

    pub(super) fn insert(&mut self, key: u16, value: Value, admitted: bool) {
        let replaces = self.remove(key).is_some();
        if let Some((_, max_size, max_entries)) = self.exact {
            assert_eq!(admitted, value.bytes <= max_size && max_size > 0 && max_entries > 0);
        }
        if admitted {
            self.evict_for(value.bytes, 1);
            if replaces { self.push_used(key, value) } else { self.queues[0].push((key, value)) }
        }
    }

    fn evict_for(&mut self, extra_bytes: u64, extra_entries: usize) {
        let Some((_, max_size, max_entries)) = self.exact else { return };
        while bytes(self.entries()) + extra_bytes > max_size
            || self.entries().count() + extra_entries > max_entries
        {
            self.demote();
            self.queues[usize::from(self.queues[0].is_empty())].remove(0);
        }
    }

    pub(super) fn set_bounds(&mut self, max_size: u64, max_entries: usize) {
        self.exact = self.exact.map(|(policy, ..)| (policy, max_size, max_entries));
        self.evict_for(0, 0);
    }

    pub(super) fn clear(&mut self) {
        self.queues = Default::default();
    }

    pub(super) fn learn_evictions(&mut self, is_cached: impl Fn(u16) -> bool) {
        if self.exact.is_none() {
            self.queues[0].retain(|(key, _)| is_cached(*key));
        }
    }

    pub(super) fn assert_holds(&self, len: usize, peek: impl Fn(u16) -> Option<Value>) {
        assert_eq!(len, self.entries().count());
        self.entries().for_each(|(key, value)| assert_eq!(peek(*key), Some(*value)));
    }
}
