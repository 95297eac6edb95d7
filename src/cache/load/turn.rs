//! What follows a miss, for every form of loading.

use std::convert::Infallible;
use std::hash::{BuildHasher, Hash};
use std::pin::{Pin, pin};
use std::sync::Arc;

use equivalent::Equivalent;

use super::failure::{Failure, Private};
use super::ticket::{Claim, Ticket};
use crate::cache::flight::{Flight, Outcome};
use crate::cache::store::InsertOptions;
use crate::cache::waits::{self, Caller};
use crate::cache::{Cache, Fetched, Pinned};
use crate::sync::block_on;

/// How a wait for other callers' loads ended.
pub(super) enum Turn<'a, K, V, S, E> {
    Done(Result<Fetched<V>, E>),
    Mine(Ticket<'a, K, V, S>),
}

impl<K: Hash + Eq, V: Clone, S: BuildHasher> Cache<K, V, S> {
    /// A counted lookup that passes over a value which this caller should refresh.
    #[inline]
    pub(super) fn get_fresh<Q>(&self, key: &Q) -> Option<V>
    where
        Q: Hash + Equivalent<K> + ?Sized,
    {
        let core = &*self.core;
        if !core.metering.refreshes {
            return self.get(key);
        }
        let hash = core.hash(key);
        let fresh = core.lookup_place(hash, key, |shard, place, value| {
            let is_refreshing =
                || shard.loads.find(hash, |load| key.equivalent(&load.key)).is_some();
            (core.expiry.is_alive(shard.lease(place).stale) || is_refreshing())
                .then(|| value.clone())
        });
        fresh.flatten()
    }

    /// Finds out who loads `key`, without counting a lookup.
    pub(crate) fn claim(&self, key: K) -> Claim<'_, K, V, S> {
        self.core.claim(key)
    }

    /// The right to load `key` beside the loader of `flight`.
    pub(crate) fn stand_in(&self, key: K, flight: Arc<Flight<V>>) -> Ticket<'_, K, V, S> {
        Ticket::stand_in(&self.core, key, flight)
    }

    /// Waits out other callers' loads of `key`, until there is a result or it is our turn.
    async fn await_turn_as<E: Failure>(&self, key: K, caller: Caller) -> Turn<'_, K, V, S, E> {
        let (flight, key) = match self.claim(key) {
            Claim::Cached(value) => return Turn::Done(Ok(Fetched { value, is_hit: true })),
            Claim::Mine(ticket) => return Turn::Mine(ticket),
            Claim::Awaited(flight, key) => (flight, key),
        };
        self.await_flight(flight, key, caller).await
    }

    /// The same, from the load of `key` that is in `flight`.
    pub(super) async fn await_flight<E: Failure>(
        &self,
        mut flight: Arc<Flight<V>>,
        mut key: K,
        caller: Caller,
    ) -> Turn<'_, K, V, S, E> {
        let awaited = |value| Turn::Done(Ok(Fetched { value, is_hit: false }));
        loop {
            let outcome = flight.wait(caller).await;
            match outcome {
                None => return Turn::Mine(Ticket::stand_in(&self.core, key, flight)),
                Some(Outcome::Value(value)) => return awaited(V::clone(&value)),
                Some(Outcome::Failure(shared)) => {
                    if let Some(failure) = E::adopt(shared) {
                        return Turn::Done(Err(failure));
                    }
                }
                Some(Outcome::Abandoned) => {}
            }
            (flight, key) = match self.claim(key) {
                Claim::Cached(value) => return awaited(value),
                Claim::Mine(ticket) => return Turn::Mine(ticket),
                Claim::Awaited(flight, key) => (flight, key),
            };
        }
    }

    /// [`await_turn_as`](Self::await_turn_as) for a caller that shares no failures.
    pub(crate) async fn await_turn(
        &self,
        key: K,
        caller: Caller,
    ) -> Result<V, Ticket<'_, K, V, S>> {
        match self.await_turn_as::<Private<Infallible>>(key, caller).await {
            Turn::Done(Ok(fetched)) => Ok(fetched.value),
            Turn::Mine(ticket) => Err(ticket),
        }
    }

    /// The loader stays in its caller's future, which would otherwise hold it once for each layer.
    pub(super) async fn load<F: Future, E: Failure>(
        &self,
        key: K,
        caller: Caller,
        loader: Pin<&mut F>,
        interpret: fn(F::Output) -> Result<V, E>,
    ) -> Result<Fetched<V>, E> {
        let ticket = match self.await_turn_as(key, caller).await {
            Turn::Done(result) => return result,
            Turn::Mine(ticket) => ticket,
        };
        let output = ticket.run(loader).await;
        match interpret(output) {
            Ok(mut value) => {
                ticket.fulfil(&mut value, InsertOptions::new());
                Ok(Fetched { value, is_hit: false })
            }
            Err(failure) => {
                ticket.fail(&failure).map(|value| Fetched { value, is_hit: true }).ok_or(failure)
            }
        }
    }

    pub(super) fn load_blocking<T, E: Failure>(
        &self,
        key: K,
        loader: impl FnOnce() -> T,
        interpret: fn(T) -> Result<V, E>,
    ) -> Result<Fetched<V>, E> {
        block_on(self.load(key, Caller::Thread, pin!(async { loader() }), interpret))
    }

    /// What follows a miss of [`get_pinned`](Self::get_pinned): loads once, and returns the pin, or
    /// else the value if it is not in the cache. Unless it `may_wait` for another caller's load, it
    /// loads beside that one and stores nothing.
    pub(crate) fn load_pinned<E>(
        &self,
        key: K,
        options: InsertOptions,
        may_wait: bool,
        load: impl FnOnce() -> Result<V, E>,
    ) -> Result<Result<Pinned<K, V, S>, V>, E>
    where
        K: Clone,
    {
        let turn = match self.claim(key.clone()) {
            Claim::Cached(value) => Turn::Done(Ok(Fetched { value, is_hit: true })),
            Claim::Mine(ticket) => Turn::Mine(ticket),
            Claim::Awaited(..) if !may_wait => return load().map(Err),
            Claim::Awaited(flight, key) => {
                block_on(self.await_flight::<Private<Infallible>>(flight, key, Caller::Thread))
            }
        };
        match turn {
            Turn::Done(Ok(Fetched { value, .. })) => {
                Ok(self.pin_uncounted(self.core.hash(&key), &key).ok_or(value))
            }
            Turn::Mine(ticket) => {
                let value = waits::within([ticket.enter()].into_iter(), load)?;
                Ok(ticket.fulfil_pinned(value, options).map(|hold| self.handle(hold)))
            }
        }
    }
}
