//! Loading many keys in one call.

use std::collections::{HashMap, HashSet};
use std::hash::{BuildHasher, Hash};
use std::pin::pin;

use super::engine::write::InsertOptions;
use super::load::failure::{Absence, Private};
use super::load::ticket::{Claim, Ticket};
use super::load::turn;
use super::load::turn::Turn;
use super::shard::waits::{self, Caller};
use crate::cache::Cache;
use crate::sync::block_on;

impl<K: Hash + Eq + Clone, V: Clone, S: BuildHasher> Cache<K, V, S> {
    /// The values under `keys`, with those that are missing from one call of `load`.
    ///
    /// `load` gets the missing keys that nobody else is loading, and returns the pairs that it
    /// finds. A key that it leaves out is left out of the result. It is called again only for keys
    /// whose other loader has given up.
    ///
    /// ```
    /// let squares = bellows_cache::Cache::new(1000);
    /// squares.insert(1, 1);
    /// let found = squares.get_or_insert_many([1, 2, 3], |missing| {
    ///     assert_eq!(missing, [2, 3]);
    ///     Ok::<_, std::io::Error>(missing.into_iter().map(|n| (n, n * n)))
    /// })?;
    /// assert_eq!((found[&1], found[&3]), (1, 9));
    /// # Ok::<(), std::io::Error>(())
    /// ```
    ///
    /// # Errors
    /// Those of `load`, unless all of its keys still have values that were only due for a refresh.
    #[doc(alias = "get_all")]
    pub fn get_or_insert_many<I: IntoIterator<Item = (K, V)>, E>(
        &self,
        keys: impl IntoIterator<Item = K>,
        load: impl FnMut(Vec<K>) -> Result<I, E>,
    ) -> Result<HashMap<K, V>, E> {
        // It must run when it is polled, where the cache knows which loads it serves.
        let load = &std::cell::RefCell::new(load);
        block_on(self.load_many(keys.into_iter().collect(), Caller::Thread, |keys| async move {
            load.borrow_mut()(keys)
        }))
    }

    /// [`get_or_insert_many`](Self::get_or_insert_many) for any executor.
    ///
    /// # Errors
    /// As for that.
    pub async fn get_or_insert_many_async<I: IntoIterator<Item = (K, V)>, E, F>(
        &self,
        keys: impl IntoIterator<Item = K>,
        load: impl FnMut(Vec<K>) -> F,
    ) -> Result<HashMap<K, V>, E>
    where
        F: Future<Output = Result<I, E>>,
    {
        let keys = keys.into_iter().collect();
        self.load_many(keys, Caller::Task, load).await
    }

    /// It waits for nobody while it holds tickets, so overlapping calls cannot deadlock.
    async fn load_many<I: IntoIterator<Item = (K, V)>, E, F: Future<Output = Result<I, E>>>(
        &self,
        mut missing: Vec<K>,
        caller: Caller,
        mut load: impl FnMut(Vec<K>) -> F,
    ) -> Result<HashMap<K, V>, E> {
        let (mut found, mut seen) = (HashMap::new(), HashSet::new());
        missing.retain(|key| {
            seen.insert(key.clone())
                && turn::get_fresh(&self.core, key)
                    .map(|value| found.insert(key.clone(), value))
                    .is_none()
        });
        let mut tickets = Vec::new();
        loop {
            let mut awaited = Vec::new();
            for key in missing {
                match self.claim(key.clone()) {
                    Claim::Cached(value) => _ = found.insert(key, value),
                    Claim::Awaited(flight, key) => awaited.push((flight, key)),
                    Claim::Mine(ticket) => tickets.push(ticket),
                }
            }
            if !tickets.is_empty() {
                let mut loader =
                    pin!(load(tickets.iter().map(|ticket| ticket.key().clone()).collect()));
                let loaded = std::future::poll_fn(|context| {
                    waits::within(tickets.iter().map(Ticket::enter), || {
                        loader.as_mut().poll(context)
                    })
                });
                let loaded = loaded.await;
                settle(std::mem::take(&mut tickets), loaded, &mut found)?;
            }
            missing = Vec::new();
            // A key that has become ours is loaded before any more waiting.
            for (flight, key) in awaited {
                if !tickets.is_empty() {
                    missing.push(key);
                    continue;
                }
                match turn::await_flight::<_, _, _, Absence>(
                    &self.core,
                    flight,
                    key.clone(),
                    caller,
                )
                .await
                {
                    Turn::Done(result) => {
                        found.extend(result.ok().map(|fetched| (key, fetched.value)))
                    }
                    Turn::Mine(ticket) => tickets.push(ticket),
                }
            }
            if tickets.is_empty() {
                return Ok(found);
            }
        }
    }
}

/// Ends each load with what the loader has brought.
fn settle<K: Hash + Eq + Clone, V: Clone, S: BuildHasher, E>(
    tickets: Vec<Ticket<'_, K, V, S>>,
    loaded: Result<impl IntoIterator<Item = (K, V)>, E>,
    found: &mut HashMap<K, V>,
) -> Result<(), E> {
    let mut loaded: HashMap<K, V> = match loaded {
        Ok(pairs) => pairs.into_iter().collect(),
        Err(error) => {
            let old = |ticket: Ticket<'_, K, V, S>| {
                Some((ticket.key().clone(), ticket.fail(&Private(()))?))
            };
            found.extend(tickets.into_iter().map(old).collect::<Option<Vec<_>>>().ok_or(error)?);
            return Ok(());
        }
    };
    for ticket in tickets {
        match loaded.remove_entry(ticket.key()) {
            Some((key, mut value)) => {
                ticket.fulfil(&mut value, InsertOptions::new());
                found.insert(key, value);
            }
            None => _ = ticket.fail(&Absence),
        }
    }
    Ok(())
}
