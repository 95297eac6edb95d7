//! The everyday forms of loading.

use std::convert::Infallible;
use std::hash::{BuildHasher, Hash};
use std::pin::pin;

use super::load::failure::Private;
use super::load::turn;
use super::shard::waits::Caller;
use crate::cache::Cache;

impl<K: Hash + Eq, V: Clone, S: BuildHasher> Cache<K, V, S> {
    /// The value under `key`, from `load` if it is missing.
    ///
    /// However many callers miss one key, one of them loads it and the others wait, whether they
    /// came through this method or an async one. If that loader fails, panics or is cancelled, a
    /// waiter runs its own. A value that cannot be admitted is still returned. If the key is
    /// inserted or removed, or the cache cleared, during the load, the result is returned to the
    /// loader's caller alone and is not stored. [`entry`](Self::entry) has more forms.
    ///
    /// `load` runs with no lock held, and may use the cache for other keys. A caller whose wait
    /// could never end loads for itself instead, as when two loaders need each other's keys. The
    /// cache cannot see every such wait. So if a load has taken 10 s, one of the threads that wait
    /// for it starts its own loader too. A rayon worker does so after half a second.
    ///
    /// ```
    /// let squares = bellows_cache::Cache::new(1000);
    /// assert_eq!(squares.get_or_insert_with(12, || 144), 144);
    /// assert_eq!(squares.get_or_insert_with(12, || unreachable!()), 144);
    /// ```
    ///
    /// # Panics
    /// If `load` asks this cache to load the same key, or loaders ask for each other without end.
    #[doc(alias = "get_with")]
    pub fn get_or_insert_with(&self, key: K, load: impl FnOnce() -> V) -> V {
        let Ok(value) = self.try_get_or_insert_with(key, || Ok::<V, Infallible>(load()));
        value
    }

    /// [`get_or_insert_with`](Self::get_or_insert_with) for a loader that can fail.
    ///
    /// ```
    /// let ports = bellows_cache::Cache::new(1000);
    /// assert!(ports.try_get_or_insert_with("http", || "eighty".parse::<u16>()).is_err());
    /// assert_eq!(ports.try_get_or_insert_with("http", || "80".parse::<u16>()), Ok(80));
    /// ```
    ///
    /// # Errors
    /// The error of this caller's own loader. It is not cached, and the callers that were waiting
    /// then run their loaders in turn. To have them share the error, use
    /// [`Entry::or_try_insert_with`](crate::Entry::or_try_insert_with).
    pub fn try_get_or_insert_with<E>(
        &self,
        key: K,
        load: impl FnOnce() -> Result<V, E>,
    ) -> Result<V, E> {
        if let Some(value) = turn::get_fresh(&self.core, &key) {
            return Ok(value);
        }
        let fetched = turn::load_blocking(&self.core, key, load, |result| result.map_err(Private));
        fetched.map(|fetched| fetched.value).map_err(|error| error.0)
    }

    /// [`get_or_insert_with`](Self::get_or_insert_with) for any executor. `load` is polled only if
    /// this caller is the one to load.
    ///
    /// ```
    /// # futures_executor::block_on(async {
    /// let names = bellows_cache::Cache::new(1000);
    /// assert_eq!(names.get_or_insert_async(7, async { "Ada" }).await, "Ada");
    /// # });
    /// ```
    pub async fn get_or_insert_async(&self, key: K, load: impl Future<Output = V>) -> V {
        if let Some(value) = turn::get_fresh(&self.core, &key) {
            return value;
        }
        let Ok(fetched) =
            turn::load(&self.core, key, Caller::Task, pin!(load), Ok::<V, Private<Infallible>>)
                .await;
        fetched.value
    }

    /// [`get_or_insert_async`](Self::get_or_insert_async) for a loader that can fail.
    ///
    /// # Errors
    /// As for [`try_get_or_insert_with`](Self::try_get_or_insert_with).
    pub async fn try_get_or_insert_async<E>(
        &self,
        key: K,
        load: impl Future<Output = Result<V, E>>,
    ) -> Result<V, E> {
        if let Some(value) = turn::get_fresh(&self.core, &key) {
            return Ok(value);
        }
        let fetched =
            turn::load(&self.core, key, Caller::Task, pin!(load), |result| result.map_err(Private))
                .await;
        fetched.map(|fetched| fetched.value).map_err(|error| error.0)
    }
}
