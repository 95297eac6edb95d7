//! A bound on the threads that read caches with no stripe of their own.
//!
//! A thread that clones a value under a lock cannot wait for memory, so the free share must hold
//! what all such threads allocate together. Stripes bound most of them. But if they block in the
//! allocator, every later reader gets in by the latch, before any has told the gate of its growth.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use super::Section;

const MOST_READERS: usize = 32;
/// Those inside may be waiting for this thread, so it goes in anyway after this long.
const PATIENCE: Duration = Duration::from_millis(250);
const PAUSE: Duration = Duration::from_millis(2);

/// It guards no memory.
static READERS: AtomicUsize = AtomicUsize::new(0);

/// Counts its thread as one of those readers for as long as it lives.
pub(crate) struct PlaceInCrowd(());

impl PlaceInCrowd {
    /// The thread must have entered the read's section. It waits only where it could wait at the gate.
    pub(crate) fn take() -> Option<Self> {
        if !Section::can_wait_for_memory() {
            return None;
        }
        let (join, mut start) = (|count| (count < MOST_READERS).then_some(count + 1), None);
        while READERS.fetch_update(Relaxed, Relaxed, join).is_err() {
            if start.get_or_insert_with(Instant::now).elapsed() >= PATIENCE {
                return None;
            }
            std::thread::sleep(PAUSE);
        }
        Some(Self(()))
    }
}

impl Drop for PlaceInCrowd {
    fn drop(&mut self) {
        READERS.fetch_sub(1, Relaxed);
    }
}
