//! The few calls into the C library.
#![allow(unsafe_code)]

pub(crate) fn physical_memory() -> Option<u64> {
    // SAFETY: `sysconf` takes any number and touches no memory of ours.
    let (pages, size) =
        unsafe { (libc::sysconf(libc::_SC_PHYS_PAGES), libc::sysconf(libc::_SC_PAGESIZE)) };
    u64::try_from(pages).ok()?.checked_mul(u64::try_from(size).ok()?)
}

/// The bytes of the pages that the process has faulted in so far, without reading a disk. A huge
/// page counts as a small one.
pub(super) fn faulted_bytes() -> Option<u64> {
    // SAFETY: zeroes are a valid `rusage`, and the call writes only that structure.
    let usage = unsafe {
        let mut usage: libc::rusage = std::mem::zeroed();
        (libc::getrusage(libc::RUSAGE_SELF, &mut usage) == 0).then_some(usage)?
    };
    u64::try_from(usage.ru_minflt).ok()?.checked_mul(super::mapping::page_size() as u64)
}

/// Asks the system allocator to return its free pages, where it has a way to.
pub(super) fn trim_heap() {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    // SAFETY: `malloc_trim` has no precondition, and takes the allocator's locks itself.
    unsafe {
        libc::malloc_trim(0);
    }
}

pub(super) fn on_fork(before: extern "C" fn(), parent: extern "C" fn(), child: extern "C" fn()) {
    // SAFETY: the handlers are safe functions, which live as long as the program.
    unsafe { libc::pthread_atfork(Some(before), Some(parent), Some(child)) };
}

/// Frees `array` and returns its whole pages to the kernel at once, where an allocator would keep
/// them for seconds.
pub(crate) fn free_and_return<T>(mut array: Box<[T]>) {
    let page = super::mapping::page_size();
    let (start, bytes) = (array.as_mut_ptr().cast::<u8>(), size_of_val(&*array));
    let skipped = start.align_offset(page);
    if !std::mem::needs_drop::<T>() && bytes >= 2 * page && skipped < page {
        let length = (bytes - skipped) / page * page;
        // SAFETY: the range lies inside the array, which we own. Its items have no destructor, so
        // nothing reads the contents that this discards.
        unsafe { libc::madvise(start.add(skipped).cast(), length, libc::MADV_DONTNEED) };
    }
    drop(array);
}

/// Stops the kernel from giving this process, and its children, transparent huge pages.
pub(super) fn disable_huge_pages() {
    #[cfg(target_os = "linux")]
    // SAFETY: this option takes integers only, and changes no memory's contents.
    unsafe {
        let (on, unused): (libc::c_ulong, libc::c_ulong) = (1, 0);
        libc::prctl(libc::PR_SET_THP_DISABLE, on, unused, unused, unused);
    }
}

/// Which form of the monotonic clock to read.
#[derive(Clone, Copy)]
pub(super) enum Precision {
    Exact,
    Coarse,
}

#[cfg(target_os = "linux")]
#[inline]
pub(super) fn monotonic_nanos(precision: Precision) -> Option<u64> {
    let clock = match precision {
        Precision::Exact => libc::CLOCK_MONOTONIC,
        Precision::Coarse => libc::CLOCK_MONOTONIC_COARSE,
    };
    // SAFETY: zeroes are a valid `timespec`, and the call writes only that structure.
    let time = unsafe {
        let mut time: libc::timespec = std::mem::zeroed();
        (libc::clock_gettime(clock, &mut time) == 0).then_some(time)?
    };
    // The kernel keeps this time in 63 bits of nanoseconds.
    Some(time.tv_sec as u64 * 1_000_000_000 + time.tv_nsec as u64)
}

#[cfg(not(target_os = "linux"))]
pub(super) fn monotonic_nanos(_: Precision) -> Option<u64> {
    None
}
