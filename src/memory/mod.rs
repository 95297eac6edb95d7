//! What jemalloc, the kernel and cgroups say about memory, and how to give some back.
//!
//! All code that depends on the operating system is here.

mod cgroup;
mod compactor;
pub(crate) mod files;
pub(crate) mod fork;
pub(crate) mod jemalloc;
mod libc_calls;
mod limit;
mod mounts;
mod reading;
pub(crate) mod relocate;
mod sysfile;
mod system;
#[cfg(test)]
mod tests;

pub use compactor::Compactor;
pub use jemalloc::allocation_size;
pub(crate) use libc_calls::free_and_return;
pub(crate) use limit::ConfiguredLimit;
#[cfg(feature = "serde")]
pub(crate) use limit::parse_size;
pub use reading::{HeapStats, LimitSource, MemorySource, Reading};
pub(crate) use system::{SystemMemory, refuse_unasked_huge_pages};
