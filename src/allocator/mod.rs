//! The global allocator and its gate.
//!
//! A program can grow faster than a polling governor can react. So each thread pays a shared credit
//! for the pages that it takes from the kernel, and when that runs out it waits for the governor to
//! make room.

mod account;
mod gate;
mod global;
pub(crate) mod helpers;
mod patience;
mod thread_caches;
mod thread_start;
mod yielding;

pub(crate) use account::{gate_is_installed, is_governor, report_progress, review_threads};
#[cfg(all(test, bellows_loom))]
pub(crate) use gate::Appetite;
pub(crate) use gate::{Gate, Room};
pub use global::Allocator;
pub(crate) use global::attach;
