//! The real memory source: the kernel's files and jemalloc's statistics.

use std::path::Path;
use std::sync::{Mutex, PoisonError};

use super::kernel::Kernel;
use super::{HeapStats, Reading, jemalloc, libc_calls};

/// Refreshing jemalloc's statistics is most of what an idle governor costs. While no page comes or
/// goes, they are reused this many times.
const MOST_REUSES: u32 = 7;
/// Movement of the resident set or of the reader's own heap that still counts as none.
const STILL: u64 = 64 << 10;

#[derive(Debug)]
pub(crate) struct SystemMemory {
    state: Mutex<(Kernel, Option<Refresh>)>,
    uses_jemalloc: bool,
}

/// The heap's statistics, and the cheap figures that went with them.
#[derive(Debug)]
struct Refresh {
    heap: HeapStats,
    active: Option<usize>,
    freed: i64,
    resident: u64,
    reuses: u32,
}

impl SystemMemory {
    pub(crate) fn new() -> Self {
        Self {
            state: Mutex::new((Kernel::new(Path::new("/")), None)),
            uses_jemalloc: jemalloc::is_global_allocator(),
        }
    }

    /// `own_pages` gives the figures of a second heap, which are added to jemalloc's.
    pub(crate) fn read(&self, own_pages: fn() -> HeapStats) -> Reading {
        let (kernel, last) = &mut *self.state.lock().unwrap_or_else(PoisonError::into_inner);
        let mut reading = self.read_memory(kernel, last, own_pages);
        kernel.limit_addresses(&mut reading, jemalloc::retained_bytes);
        reading.faulted = libc_calls::faulted_bytes();
        reading
    }

    fn read_memory(
        &self,
        kernel: &mut Kernel,
        last: &mut Option<Refresh>,
        own_pages: fn() -> HeapStats,
    ) -> Reading {
        let freed = self.uses_jemalloc.then(jemalloc::freed_by_this_thread).flatten();
        let Some(freed) = freed else { return kernel.read(None) };
        let active = jemalloc::active_bytes();
        if let Some(last) = last
            && last.reuses < MOST_REUSES
            && active.is_some()
            && last.active == active
            && last.freed.abs_diff(freed) < STILL
        {
            last.reuses += 1;
            let reading = kernel.read(Some(last.heap.plus(own_pages())));
            if reading.resident.abs_diff(last.resident) < STILL {
                return reading;
            }
        }
        // The heap comes first. A purge between the two then understates demand for a moment,
        // which the history's peak ignores, where the other order would overstate it for a window.
        let heap = jemalloc::heap_stats();
        let reading = kernel.read(heap.map(|heap| heap.plus(own_pages())));
        let resident = reading.resident;
        *last = heap.map(|heap| Refresh { heap, active, freed, resident, reuses: 0 });
        reading
    }

    pub(crate) fn purge(&self) {
        if self.uses_jemalloc {
            jemalloc::purge();
        }
        // A cache in a C library frees to this heap, whichever allocator Rust has.
        libc_calls::trim_heap();
    }

    pub(crate) fn uses_jemalloc(&self) -> bool {
        self.uses_jemalloc
    }
}
