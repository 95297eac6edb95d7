//! The integration tests that run under `Allocator`. One binary builds far faster than many.

#[path = "../common/mod.rs"]
mod common;

mod adaptive;
mod block;
mod cache;
mod expiry;
mod gate;
mod governor;
mod growth;
mod hard_cases;
mod listener;
mod loading;
mod own_pages;
mod page;
mod pins;
mod pools;
mod predicting;
mod real_bytes;
mod reservations;
#[cfg(feature = "serde")]
mod settings;
mod shared_heap;
mod squeeze;
mod traces;
mod updates;
mod user_code;
mod weighing;

#[global_allocator]
static ALLOC: bellows_cache::Allocator = bellows_cache::Allocator::new();
