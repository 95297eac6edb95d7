//! The real memory source: the kernel's files and jemalloc's statistics.

use std::path::Path;
use std::sync::{Mutex, PoisonError};

use super::cgroup::Cgroups;
use super::sysfile::{SysFile, fields, sum};
use super::{HeapStats, LimitSource, Reading, jemalloc, libc_calls};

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
    active: usize,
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
        let freed = self.uses_jemalloc.then(jemalloc::freed_by_this_thread).flatten();
        let Some((freed, active)) = freed.zip(jemalloc::active_bytes()) else {
            return kernel.read(None);
        };
        if let Some(last) = last
            && last.reuses < MOST_REUSES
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
        if self.uses_jemalloc { jemalloc::purge() } else { libc_calls::trim_heap() }
    }

    pub(crate) fn uses_jemalloc(&self) -> bool {
        self.uses_jemalloc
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

/// Opts out of huge pages if the kernel hands them out unasked, or will not say.
///
/// A huge page stays charged in full after most of it has been purged. The kernel means to split
/// such pages under pressure, but Linux 6.1 was seen to kill the process first.
pub(crate) fn refuse_unasked_huge_pages() {
    let mut mode = SysFile::new("/sys/kernel/mm/transparent_hugepage/enabled".into());
    if mode.parse(|text| Some(text.contains("[always]"))).unwrap_or(true) {
        libc_calls::disable_huge_pages();
    }
}
