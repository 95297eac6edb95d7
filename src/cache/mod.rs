//! The sharded cache.

mod budget;
mod builder;
mod bulk;
#[cfg(test)]
mod check;
mod core;
mod departures;
mod expiry;
mod flight;
mod group;
mod handle;
mod hasher;
mod injection;
mod layout;
mod loading;
mod lock;
mod locked;
mod lookup;
mod options;
mod resize;
mod room;
mod shard;
mod side_map;
mod stats;
mod store;
mod table;
#[cfg(test)]
mod tests;
mod timers;
mod update;
mod weak;
mod weigh;
mod weigh_std;

pub use builder::CacheBuilder;
pub use bulk::Iter;
pub use handle::Cache;
pub use hasher::{DefaultHashBuilder, DefaultHasher};
pub use stats::{Admission, Evictions, RemovalCause, Stats};
pub use store::InsertOptions;
pub use update::Update;
pub use weak::WeakCache;
pub use weigh::{ByWeigh, Weigh, Weigher};
