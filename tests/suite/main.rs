//! The integration tests that run under `Allocator`. One binary builds far faster than many.

#[path = "../common/mod.rs"]
mod common;

mod cache;
mod gate;
mod governor;
mod real_bytes;
mod squeeze;

#[global_allocator]
static ALLOC: bellows_cache::Allocator = bellows_cache::Allocator::new();
