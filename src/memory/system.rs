//! The real memory source: the kernel's files and jemalloc's statistics.

use std::path::Path;
use std::sync::{Mutex, PoisonError};

use super::cgroup::Cgroups;
use super::sysfile::{SysFile, fields, sum};
use super::{HeapStats, LimitSource, MemorySource, Reading, jemalloc, libc_calls};

#[derive(Debug)]
pub(crate) struct SystemMemory {
    kernel: Mutex<Kernel>,
    uses_jemalloc: bool,
}

impl SystemMemory {
    pub(crate) fn new() -> Self {
        Self {
            kernel: Mutex::new(Kernel::new(Path::new("/"))),
            uses_jemalloc: jemalloc::is_global_allocator(),
        }
    }
}

impl MemorySource for SystemMemory {
    fn read(&self) -> Reading {
        // The heap comes first. A purge between the two then understates demand for a moment,
        // which the history's peak ignores, where the other order would overstate it for a window.
        let heap = self.uses_jemalloc.then(jemalloc::heap_stats).flatten();
        self.kernel.lock().unwrap_or_else(PoisonError::into_inner).read(heap)
    }

    fn purge(&self) {
        if self.uses_jemalloc { jemalloc::purge() } else { libc_calls::trim_heap() }
    }

    fn freed_by_this_thread(&self) -> Option<i64> {
        self.uses_jemalloc.then(jemalloc::freed_by_this_thread).flatten()
    }
}

#[derive(Debug)]
pub(super) struct Kernel {
    status: SysFile,
    meminfo: SysFile,
    cgroups: Cgroups,
}

impl Kernel {
    pub(super) fn new(root: &Path) -> Self {
        Self {
            status: SysFile::new(root.join("proc/self/status")),
            meminfo: SysFile::new(root.join("proc/meminfo")),
            cgroups: Cgroups::new(root),
        }
    }

    pub(super) fn read(&mut self, heap: Option<HeapStats>) -> Reading {
        let mut fallbacks = Vec::new();
        let resident = self.status.parse(resident).unwrap_or_else(|problem| {
            problem.report("the allocator's figures stand in for it", &mut fallbacks);
            heap.map_or(0, |heap| heap.allocated + heap.fragmented + heap.purgeable)
        });
        let (limit, charged) = self.meminfo.parse(host).unwrap_or_else(|problem| {
            problem.report("other processes are not seen", &mut fallbacks);
            (libc_calls::physical_memory().unwrap_or(u64::MAX), resident)
        });
        let mut reading =
            Reading { limit, limit_source: LimitSource::Host, charged, resident, heap, fallbacks };
        self.cgroups.constrain(&mut reading);
        reading
    }
}

/// Mapped files are the kernel's to reclaim, so only as much of them counts as there is code. The
/// figures are in kB whatever the page size.
fn resident(status: &str) -> Option<u64> {
    let [rss, files, code, libraries] = fields(status, ["VmRSS", "RssFile", "VmExe", "VmLib"]);
    Some(rss?.saturating_sub(sum([files]).saturating_sub(sum([code, libraries]))))
}

/// The RAM, and how much of it is not available.
fn host(meminfo: &str) -> Option<(u64, u64)> {
    let [total, available] = fields(meminfo, ["MemTotal", "MemAvailable"]);
    let total = total.filter(|&total| total > 0)?;
    Some((total, total.saturating_sub(available?)))
}
