//! The sharded cache.

mod budget;
mod builder;
mod bulk;
#[cfg(test)]
mod check;
mod core;
mod deadlock;
mod departures;
mod engine;
mod expiry;
mod external;
mod families;
mod flight;
mod forward;
mod group;
mod handle;
mod hasher;
mod injection;
mod layout;
mod load;
mod lock;
mod locked;
mod lookup;
mod observers;
mod options;
mod pinned;
mod pins;
mod record;
mod resize;
mod ring;
mod room;
mod shard;
mod side_map;
mod signpost;
pub(crate) mod simulate;
mod stats;
mod store;
mod swap;
mod table;
#[cfg(test)]
mod tests;
mod timers;
mod update;
mod waits;
mod weak;

pub use builder::CacheBuilder;
pub use bulk::Iter;
pub(crate) use departures::Demotion;
pub use external::{ChargeError, ExternalCharge};
pub(crate) use forward::forward_settings;
pub use handle::Cache;
pub use hasher::{DefaultHashBuilder, DefaultHasher};
pub(crate) use injection::Injection;
pub(crate) use load::{Claim, Ticket};
pub use load::{Entry, Fetched};
#[cfg(all(test, bellows_loom))]
pub(crate) use lock::{ShardLocks, Tally};
pub use pinned::{Pinned, Refused};
pub use simulate::{SimCache, SimCacheBuilder, Simulated};
pub use stats::{Admission, Evictions, RemovalCause, Stats};
pub use store::InsertOptions;
pub use update::Update;
pub(crate) use waits::Caller;
pub use weak::WeakCache;
