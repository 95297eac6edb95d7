//! The global allocator and its gate.
//!
//! A program can allocate faster than a polling governor can react. So each thread counts what it
//! allocates and settles with a shared credit, and when that runs out it waits for the governor to
//! make room.

mod account;
mod gate;
mod global;
pub(crate) mod helpers;

pub(crate) use account::{
    Section, become_governor, gate_is_installed, is_governor, is_in_nested_section, report_progress,
};
pub(crate) use gate::Gate;
pub use global::Allocator;
pub(crate) use global::attach;
