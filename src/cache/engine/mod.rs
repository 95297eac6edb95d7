//! What spans the shards: the budget, and looking up, writing, evicting, resizing and expiring.
//!
//! [`Core`](core::Core) is the state of a cache, and [`LockedShard`](locked_shard::LockedShard) is
//! exclusive access to a part of it. Each other file is one operation on those two.

pub(super) mod budget;
pub(super) mod core;
pub(super) mod cut;
pub(super) mod departures;
pub(super) mod evacuation;
pub(super) mod evict;
pub(super) mod expiry;
pub(super) mod injection;
pub(super) mod locked_shard;
pub(super) mod lookup;
pub(super) mod metrics;
pub(super) mod pinning;
pub(super) mod placement;
pub(super) mod resize;
pub(super) mod strays;
pub(super) mod swap;
mod time;
pub(super) mod write;
