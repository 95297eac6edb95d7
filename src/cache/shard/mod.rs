//! One shard's storage, which knows no other shard: its table, deadlines, pins, loads and lock.

pub(super) mod cost;
pub(super) mod deadlock;
pub(super) mod entries;
pub(super) mod families;
pub(super) mod flight;
pub(super) mod group;
pub(super) mod hasher;
pub(super) mod layout;
pub(super) mod parked;
pub(super) mod record;
pub(super) mod search;
pub(super) mod side_map;
pub(super) mod signpost;
pub(super) mod solo;
pub(super) mod stats;
pub(super) mod storage;
mod stripe_set;
pub(super) mod striped_lock;
pub(super) mod table;
pub(super) mod timers;
pub(super) mod waits;
