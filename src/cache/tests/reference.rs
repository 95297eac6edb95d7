//! The simplest cache that could be right: two lists, searched from end to end.

use super::trial::Setup;
use crate::Policy;

#[derive(Clone, Copy, Debug)]
pub(super) struct Entry {
    pub(super) key: u16,
    pub(super) serial: usize,
    bytes: u64,
    deadline: u64,
    limit: u64,
}

pub(super) struct Reference {
    setup: Setup,
    max_entries: usize,
    /// Probation and protected, oldest first. They hold only live entries.
    queues: [Vec<Entry>; 2],
    /// Pins change what is admitted.
    pub(super) has_pins: bool,
    /// In seconds.
    now: u64,
    /// Misses and hits.
    pub(super) lookups: [u64; 2],
    /// The serials of all that have expired.
    pub(super) expired: Vec<usize>,
}

fn bytes<'a>(entries: impl IntoIterator<Item = &'a Entry>) -> u64 {
    entries.into_iter().map(|entry| entry.bytes).sum()
}

impl Reference {
    pub(super) fn new(setup: Setup) -> Self {
        let (queues, expired) = Default::default();
        Self {
            setup,
            max_entries: usize::MAX,
            queues,
            has_pins: false,
            now: 0,
            lookups: [0; 2],
            expired,
        }
    }

    pub(super) fn entries(&self) -> impl Iterator<Item = &Entry> {
        self.queues.iter().flatten()
    }

    pub(super) fn peek(&self, key: u16) -> Option<usize> {
        self.entries().find(|entry| entry.key == key).map(|entry| entry.serial)
    }

    pub(super) fn retain(&mut self, keep: impl Fn(&Entry) -> bool) {
        self.queues.iter_mut().for_each(|queue| queue.retain(&keep));
    }

    pub(super) fn remove(&mut self, key: u16) -> Option<Entry> {
        let found = self.entries().find(|entry| entry.key == key).copied();
        self.retain(|entry| entry.key != key);
        found
    }

    pub(super) fn advance(&mut self, seconds: u64) {
        let now = self.now + seconds;
        let expired = self.queues.iter().flatten().filter(|entry| entry.deadline <= now);
        self.expired.extend(expired.map(|entry| entry.serial));
        self.retain(|entry| entry.deadline > now);
        self.now = now;
    }

    fn after(&self, seconds: Option<u64>) -> u64 {
        seconds.map_or(u64::MAX, |seconds| self.now + seconds)
    }

    pub(super) fn get(&mut self, key: u16) -> Option<usize> {
        let found = self.remove(key);
        self.lookups[usize::from(found.is_some())] += 1;
        let entry = found?;
        self.push_used(Entry {
            deadline: entry.limit.min(self.after(self.setup.time_to_idle)),
            ..entry
        });
        Some(entry.serial)
    }

    fn push_used(&mut self, entry: Entry) {
        self.queues[usize::from(self.setup.policy == Policy::Slru)].push(entry);
        self.demote();
    }

    fn demote(&mut self) {
        while bytes(&self.queues[1]) > self.setup.max_size / 2 {
            let oldest = self.queues[1].remove(0);
            self.queues[0].push(oldest);
        }
    }

    pub(super) fn insert(
        &mut self,
        key: u16,
        serial: usize,
        bytes: u64,
        lifetime: Option<u64>,
        admitted: bool,
    ) {
        let Setup { exact, max_size, time_to_live, time_to_idle, .. } = self.setup;
        let replaces = self.remove(key).is_some();
        let possible =
            bytes <= max_size && max_size > 0 && self.max_entries > 0 && lifetime != Some(0);
        // Tables take some of the room unless the model is exact.
        let certain = possible && (exact || bytes + 2000 <= max_size);
        assert!(self.has_pins || if admitted { possible } else { !certain });
        if admitted {
            self.evict_for(bytes, 1);
            let limit = self.after(lifetime.or(time_to_live));
            let entry =
                Entry { key, serial, bytes, limit, deadline: limit.min(self.after(time_to_idle)) };
            if replaces { self.push_used(entry) } else { self.queues[0].push(entry) }
        }
    }

    fn evict_for(&mut self, extra_bytes: u64, extra_entries: usize) {
        while self.setup.exact
            && (bytes(self.entries()) + extra_bytes > self.setup.max_size
                || self.entries().count() + extra_entries > self.max_entries)
        {
            self.demote();
            self.queues[usize::from(self.queues[0].is_empty())].remove(0);
        }
    }

    pub(super) fn set_bounds(&mut self, max_size: u64, max_entries: usize) {
        (self.setup.max_size, self.max_entries) = (max_size, max_entries);
        self.evict_for(0, 0);
    }
}
