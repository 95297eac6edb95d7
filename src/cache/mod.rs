//! The sharded cache.

mod budget;
mod builder;
#[cfg(test)]
mod check;
mod core;
mod departures;
mod group;
mod handle;
mod hasher;
mod injection;
mod layout;
mod lock;
mod locked;
mod lookup;
mod options;
mod resize;
mod room;
mod shard;
mod stats;
mod store;
mod table;
#[cfg(test)]
mod tests;
mod weigh;
mod weigh_std;

pub use builder::CacheBuilder;
pub use handle::Cache;
pub use hasher::{DefaultHashBuilder, DefaultHasher};
pub use stats::{Admission, Evictions, RemovalCause, Stats};
pub use weigh::{ByWeigh, Weigh, Weigher};
