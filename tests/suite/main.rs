//! The integration tests that run under `Allocator`. One binary builds far faster than many.

#[path = "../common/mod.rs"]
mod common;

mod cache;
mod gate;
mod governor;
mod hard_cases;
mod real_bytes;
mod reservations;
mod squeeze;
mod user_code;

#[global_allocator]
static ALLOC: bellows_cache::Allocator = bellows_cache::Allocator::new();
