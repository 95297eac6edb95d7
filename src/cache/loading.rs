//! Loading a missing value once, however many ask for it.

use std::convert::Infallible;
use std::hash::{BuildHasher, Hash};
use std::sync::Arc;

use super::Cache;
use super::core::Core;
use super::flight::{Flight, Load};
use super::pins::Record;
use super::side_map::SideKey;
use super::stats::Admission;
use super::store::{Incoming, InsertOptions};
use crate::sync::block_on;

/// What a caller that missed a key must do.
pub(crate) enum Claim<'a, K, V, S> {
    /// It has arrived meanwhile.
    Cached(V),
    /// Another caller is loading it. The key is handed back.
    Awaited(Arc<Flight<V>>, K),
    Mine(Ticket<'a, K, V, S>),
}

/// The duty to load one key. Dropping it unfulfilled lets a waiter take over.
pub(crate) struct Ticket<'a, K, V, S> {
    core: &'a Core<K, V, S>,
    hash: u64,
    /// `None` once the load has left the shard by our own hand.
    key: Option<Arc<K>>,
    flight: Arc<Flight<V>>,
}

impl<K, V, S> Ticket<'_, K, V, S> {
    fn side_key(&self) -> SideKey {
        SideKey::new(self.hash, Arc::as_ptr(&self.flight).addr())
    }

    pub(crate) async fn run<F: Future>(&self, loader: F) -> F::Output {
        self.flight.run(loader).await
    }
}

impl<K: Hash + Eq, V: Clone, S: BuildHasher> Ticket<'_, K, V, S> {
    /// Stores `value` and gives it to the waiters, unless a write has overtaken the load. Then it
    /// is stale, and this returns `None`. The caller may be left with a clone in place of `value`.
    pub(crate) fn fulfil(self, value: &mut V, options: InsertOptions) -> Option<Admission> {
        self.fulfil_as(value, options, None)
    }

    /// [`fulfil`](Self::fulfil), and with a `handle` to fill, pinned.
    pub(super) fn fulfil_as(
        mut self,
        value: &mut V,
        options: InsertOptions,
        handle: Option<&mut Option<Arc<Record<K, V>>>>,
    ) -> Option<Admission> {
        let (core, side_key) = (self.core, self.side_key());
        let (hash, mut terms) = (self.hash, core.terms(self.key.as_deref()?, value, options));
        let mut copy = Some(match terms.as_mut().filter(|_| core.places()) {
            // It is placed before it is cloned, since an `Arc` cannot move afterwards.
            Some(terms) => {
                core.place(hash, (None, Some(value)), terms);
                std::mem::replace(value, value.clone())
            }
            None => value.clone(),
        });
        let mut incoming = Incoming { entry: None, hash, terms };
        let (flight, key) = (&self.flight, &mut self.key);
        core.change_then(
            core.shard_of(hash),
            |shard, gone| {
                drop(shard.loads.0.remove(&side_key)?);
                incoming.entry = key.take().and_then(Arc::into_inner).zip(copy.take());
                if let Incoming { entry: Some((key, _)), terms: Some(terms), .. } = &mut incoming
                    && core.places()
                {
                    gone.drop_later(core.place_in_section(hash, (Some(key), None), terms));
                }
                Some(shard.store_as(&mut incoming, handle, gone))
            },
            // No waiter can join any more. They go before the listeners, which may wait for them.
            |stored| {
                let is_awaited = stored.is_some() && Arc::strong_count(flight) > 1;
                flight.end(is_awaited.then(|| Arc::new(value.clone())));
            },
        )
    }
}

impl<K, V, S> Drop for Ticket<'_, K, V, S> {
    fn drop(&mut self) {
        if self.key.is_some() {
            let side_key = self.side_key();
            self.core
                .change(self.core.shard_of(self.hash), |shard, _| shard.loads.0.remove(&side_key));
        }
        self.flight.end(None);
    }
}

impl<K: Hash + Eq, V: Clone, S: BuildHasher> Cache<K, V, S> {
    /// Finds out who loads `key`, without counting a lookup.
    pub(crate) fn claim(&self, key: K) -> Claim<'_, K, V, S> {
        let core = &*self.core;
        let (hash, mut key) = (core.hash(&key), Some(key));
        loop {
            let claim = core.change(core.shard_of(hash), |shard, gone| {
                let wanted = key.as_ref()?;
                if let Some(place) = shard.find_live(hash, wanted, gone) {
                    return Some(Claim::Cached(shard.value(place).clone()));
                }
                // An entry has just expired. Its listener may load the key, so it must run first.
                if !gone.is_empty() {
                    return None;
                }
                if let Some((_, load)) = shard.loads.find(hash, |load| *load.key == *wanted) {
                    return Some(Claim::Awaited(Arc::clone(&load.flight), key.take()?));
                }
                let load = Load { key: Arc::new(key.take()?), flight: Arc::new(Flight::new()) };
                let (key, flight) = (Some(Arc::clone(&load.key)), Arc::clone(&load.flight));
                let ticket = Ticket { core, hash, key, flight };
                shard.loads.0.insert(ticket.side_key(), load);
                Some(Claim::Mine(ticket))
            });
            if let Some(claim) = claim {
                return claim;
            }
        }
    }

    /// Waits out other callers' loads of `key`, until there is a value or it is our turn.
    pub(crate) async fn await_turn(&self, mut key: K) -> Result<V, Ticket<'_, K, V, S>> {
        loop {
            match self.claim(key) {
                Claim::Cached(value) => return Ok(value),
                Claim::Mine(ticket) => return Err(ticket),
                Claim::Awaited(flight, returned) => match flight.wait().await {
                    Some(value) => return Ok(V::clone(&value)),
                    None => key = returned,
                },
            }
        }
    }

    /// What follows a miss, for every form of loading.
    async fn load<E>(&self, key: K, loader: impl Future<Output = Result<V, E>>) -> Result<V, E> {
        let ticket = match self.await_turn(key).await {
            Ok(value) => return Ok(value),
            Err(ticket) => ticket,
        };
        let mut value = ticket.run(loader).await?;
        ticket.fulfil(&mut value, InsertOptions::new());
        Ok(value)
    }

    /// The value under `key`, from `load` if it is missing.
    ///
    /// However many callers miss one key, one of them loads it and the others wait, whether they
    /// came through this method or an async one. If that loader fails, panics or is cancelled, a
    /// waiter runs its own. A value that cannot be admitted is still returned. If the key is
    /// inserted or removed, or the cache cleared, during the load, the result is returned to the
    /// loader's caller alone and is not stored.
    ///
    /// `load` runs with no lock held, and may use the cache for other keys.
    ///
    /// # Panics
    /// If `load` asks this cache to load the same key. Two loaders that ask for each other's keys
    /// are not detected, and wait forever.
    pub fn get_or_insert_with(&self, key: K, load: impl FnOnce() -> V) -> V {
        let Ok(value) = self.try_get_or_insert_with(key, || Ok::<V, Infallible>(load()));
        value
    }

    /// [`get_or_insert_with`](Self::get_or_insert_with) for a loader that can fail.
    ///
    /// # Errors
    /// This caller's own loader's. An error is neither cached nor shared.
    pub fn try_get_or_insert_with<E>(
        &self,
        key: K,
        load: impl FnOnce() -> Result<V, E>,
    ) -> Result<V, E> {
        match self.get(&key) {
            Some(value) => Ok(value),
            None => block_on(self.load(key, async { load() })),
        }
    }

    /// [`get_or_insert_with`](Self::get_or_insert_with) for any executor. `load` is polled only if
    /// this caller is the one to load.
    pub async fn get_or_insert_async(&self, key: K, load: impl Future<Output = V>) -> V {
        let load = async { Ok::<V, Infallible>(load.await) };
        let Ok(value) = self.try_get_or_insert_async(key, load).await;
        value
    }

    /// [`get_or_insert_async`](Self::get_or_insert_async) for a loader that can fail.
    ///
    /// # Errors
    /// This caller's own loader's. An error is neither cached nor shared.
    pub async fn try_get_or_insert_async<E>(
        &self,
        key: K,
        load: impl Future<Output = Result<V, E>>,
    ) -> Result<V, E> {
        match self.get(&key) {
            Some(value) => Ok(value),
            None => self.load(key, load).await,
        }
    }
}
