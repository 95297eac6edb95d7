//! The integration tests that run under `Allocator`. One binary builds far faster than many.

#[path = "../common/mod.rs"]
mod common;

mod adaptive;
mod block;
mod block_sharing;
mod cache;
mod expiry;
mod governor;
mod hot_entries;
mod lifetimes;
mod listener;
mod loading;
mod nesting;
mod page;
mod pins;
mod pools;
mod predicting;
mod real_bytes;
mod reservations;
#[cfg(feature = "serde")]
mod settings;
mod traces;
mod updates;
mod user_code;
mod waiting;
mod weighing;

#[global_allocator]
static ALLOC: bellows_cache::Allocator = bellows_cache::Allocator::new();
