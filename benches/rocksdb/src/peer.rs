//! RocksDB's caches, through `peer.cc`.
#![allow(unsafe_code)]

use std::ffi::c_void;

use crate::{BLOCK, load_block};

unsafe extern "C" {
    safe fn peer_new(is_hyper_clock: bool, capacity: usize, block_bytes: usize) -> *mut c_void;
    fn peer_free(peer: *mut c_void);
    fn peer_read(peer: *mut c_void, offsets: *const u64, count: usize, block_bytes: usize)
    -> usize;
}

#[unsafe(no_mangle)]
extern "C" fn new_block() -> *mut c_void {
    Box::into_raw(load_block().into_boxed_slice()).cast()
}

/// # Safety
/// `block` must come from [`new_block`], and not have been freed.
#[unsafe(no_mangle)]
unsafe extern "C" fn free_block(block: *mut c_void) {
    // SAFETY: it is a box of that many bytes.
    drop(unsafe { Box::from_raw(block.cast::<[u8; BLOCK]>()) });
}

pub struct RocksDb(*mut c_void);

// SAFETY: both caches are made to be used from many threads.
unsafe impl Sync for RocksDb {}

impl RocksDb {
    pub fn new(is_hyper_clock: bool, capacity: usize) -> Self {
        Self(peer_new(is_hyper_clock, capacity, BLOCK))
    }

    /// Returns the number of misses.
    pub fn read(&self, offsets: &[u64]) -> usize {
        // SAFETY: the cache is alive, and the pointer and length are a slice's.
        unsafe { peer_read(self.0, offsets.as_ptr(), offsets.len(), BLOCK) }
    }
}

impl Drop for RocksDb {
    fn drop(&mut self) {
        // SAFETY: it came from `peer_new`, and is not used again.
        unsafe { peer_free(self.0) }
    }
}
