//! The sharded cache.
//!
//! The files here hold its public types and methods. Below them, each folder uses only those after
//! it: `load`, `engine`, `sampling` and `shard`.

mod builder;
mod bulk;
#[cfg(test)]
mod check;
mod engine;
mod entry;
mod external;
mod forward;
mod handle;
mod internal;
mod load;
mod operations;
mod options;
mod owner;
mod pinned;
mod sampling;
mod shard;
pub(crate) mod simulate;
#[cfg(test)]
mod tests;
mod update;
mod weak;

pub use builder::CacheBuilder;
pub use bulk::Iter;
pub(crate) use engine::departures::Demotion;
pub(crate) use engine::injection::Injection;
pub use engine::write::InsertOptions;
pub use entry::Entry;
pub use external::{ChargeError, ExternalCharge};
pub(crate) use forward::forward_settings;
pub use handle::Cache;
pub(crate) use load::solo::SoloTicket;
pub(crate) use load::ticket::{Claim, Ticket};
pub use load::turn::Fetched;
pub use pinned::{Pinned, Refused};
pub use shard::hasher::{DefaultHashBuilder, DefaultHasher};
pub use shard::stats::{Admission, Evictions, RemovalCause, Stats};
#[cfg(all(test, bellows_loom))]
pub(crate) use shard::striped_lock::{ShardLocks, Tally};
pub(crate) use shard::waits::Caller;
pub use simulate::{SimCache, SimCacheBuilder, Simulated};
pub use update::Update;
pub use weak::WeakCache;
