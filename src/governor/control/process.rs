//! The process's own memory as a source of readings: the system's figures and the caches' pages.

use crate::heap;
use crate::memory::{MemorySource, Reading, SystemMemory};

#[derive(Debug)]
pub(crate) struct ProcessMemory(SystemMemory);

impl ProcessMemory {
    pub(crate) fn new() -> Self {
        Self(SystemMemory::new())
    }
}

impl MemorySource for ProcessMemory {
    fn read(&self) -> Reading {
        self.0.read(heap::stats)
    }

    fn purge(&self) {
        self.0.purge();
    }

    fn freed_by_this_thread(&self) -> Option<i64> {
        self.0.uses_jemalloc().then(heap::freed_by_this_thread)
    }
}
