//! A load that nobody has asked about, which is noted without locking the shard.
//!
//! Most loads end before anyone else wants their key. So, as with a thin lock, the first load in a
//! shard only leaves a note. A writer that has to know of it turns the note into a listed [`Load`].
#![allow(unsafe_code)]

use std::sync::Arc;

use super::flight::{Flight, Load};
use super::side_map::{SideKey, SideMap};
use crate::sync::UnsafeCell;
use crate::sync::atomic::AtomicUsize;
use crate::sync::atomic::Ordering::Relaxed;

const VACANT: usize = 0;

/// Room for one note. Readers of the shard may fill it, and only its writers look inside, so the
/// shard's lock orders everything but the race between two readers.
pub(crate) struct SoloLoad<K> {
    /// The identity of the load. Whoever changes it from `VACANT` may write the note.
    id: AtomicUsize,
    note: UnsafeCell<Option<Note<K>>>,
}

/// The key of a note. Dropping either kind runs no destructor, so it may happen under the lock.
pub(crate) enum NotedKey<K> {
    /// The key is `Copy`.
    Copied(K),
    /// The loader holds it too, until the load has left the shard.
    Shared(Arc<K>),
}

struct Note<K> {
    hash: u64,
    key: NotedKey<K>,
    thread: usize,
}

// SAFETY: through a shared reference a key is only moved in, by one thread, as with `OnceLock`.
unsafe impl<K: Send + Sync> Sync for SoloLoad<K> {}

impl<K> SoloLoad<K> {
    pub(crate) fn new() -> Self {
        Self { id: AtomicUsize::new(VACANT), note: UnsafeCell::new(None) }
    }

    /// Notes this thread's load of `key`, and returns whether there was room.
    #[inline]
    pub(crate) fn begin(&self, id: usize, hash: u64, key: impl FnOnce() -> NotedKey<K>) -> bool {
        let is_ours =
            id != VACANT && self.id.compare_exchange(VACANT, id, Relaxed, Relaxed).is_ok();
        if is_ours {
            let note = Some(Note { hash, key: key(), thread: crate::sync::this_thread() });
            // SAFETY: only one caller wins the exchange, and all else needs `&mut self`.
            self.note.get_mut().with(|place| unsafe { place.write(note) });
        }
        is_ours
    }

    #[inline]
    fn take_if(&mut self, is_it: impl FnOnce(&Note<K>) -> bool) -> Option<(usize, Note<K>)> {
        let id = Some(self.id.load(Relaxed)).filter(|&id| id != VACANT)?;
        // SAFETY: we have `&mut self`.
        let note =
            self.note.get_mut().with(|place| unsafe { &mut *place }.take_if(|note| is_it(note)))?;
        self.id.store(VACANT, Relaxed);
        Some((id, note))
    }

    /// Takes back the note of load `id`, and returns whether it was still here.
    #[inline]
    pub(crate) fn end(&mut self, id: usize) -> bool {
        self.id.load(Relaxed) == id && self.take_if(|_| true).is_some()
    }

    /// Moves the load to `listed`, if `is_wanted` picks its hash and key.
    #[inline]
    pub(crate) fn inflate_if<V>(
        &mut self,
        is_wanted: impl FnOnce(u64, &K) -> bool,
        listed: &mut SideMap<Load<K, V>>,
    ) {
        if let Some((id, note)) = self.take_if(|note| is_wanted(note.hash, note.key())) {
            note.list(id, listed);
        }
    }

    #[cfg(test)]
    pub(crate) fn is_vacant(&self) -> bool {
        self.id.load(Relaxed) == VACANT
    }
}

impl<K> Note<K> {
    #[inline]
    fn key(&self) -> &K {
        match &self.key {
            NotedKey::Copied(key) => key,
            NotedKey::Shared(key) => key,
        }
    }

    #[cold]
    fn list<V>(self, id: usize, listed: &mut SideMap<Load<K, V>>) {
        let flight = Arc::new(Flight::of_solo_load(id, self.thread));
        let key = match self.key {
            NotedKey::Copied(key) => Arc::new(key),
            NotedKey::Shared(key) => key,
        };
        listed.0.insert(SideKey::new(self.hash, id), Load { key, flight, is_awaited: false });
    }
}
