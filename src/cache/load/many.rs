//! Loading many keys in one call.

use std::collections::{HashMap, HashSet};
use std::hash::{BuildHasher, Hash};
use std::pin::pin;

use super::failure::{Absence, Private};
use super::ticket::{self, Claim, Ticket};
use super::turn::{self, Turn};
use crate::cache::engine::core::Core;
use crate::cache::engine::write::InsertOptions;
use crate::cache::shard::waits::{self, Caller};

/// It waits for nobody while it holds tickets, so overlapping calls cannot deadlock.
pub(crate) async fn load_many<
    K: Hash + Eq + Clone,
    V: Clone,
    S: BuildHasher,
    I: IntoIterator<Item = (K, V)>,
    E,
    F: Future<Output = Result<I, E>>,
>(
    core: &Core<K, V, S>,
    mut missing: Vec<K>,
    caller: Caller,
    mut load: impl FnMut(Vec<K>) -> F,
) -> Result<HashMap<K, V>, E> {
    let (mut found, mut seen) = (HashMap::new(), HashSet::new());
    missing.retain(|key| {
        seen.insert(key.clone())
            && turn::get_fresh(core, key).map(|value| found.insert(key.clone(), value)).is_none()
    });
    let mut tickets = Vec::new();
    loop {
        let mut awaited = Vec::new();
        for key in missing {
            match ticket::claim(core, key.clone()) {
                Claim::Cached(value) => _ = found.insert(key, value),
                Claim::Awaited(flight, key) => awaited.push((flight, key)),
                Claim::Mine(ticket) => tickets.push(ticket),
            }
        }
        if !tickets.is_empty() {
            let mut loader =
                pin!(load(tickets.iter().map(|ticket| ticket.key().clone()).collect()));
            let loaded = std::future::poll_fn(|context| {
                waits::within(tickets.iter().map(Ticket::enter), || loader.as_mut().poll(context))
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
            match turn::await_flight::<_, _, _, Absence>(core, flight, key.clone(), caller).await {
                Turn::Done(result) => found.extend(result.ok().map(|fetched| (key, fetched.value))),
                Turn::Mine(ticket) => tickets.push(ticket),
            }
        }
        if tickets.is_empty() {
            return Ok(found);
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
