//! The little of RocksDB's C interface that the example needs, from the system's library.
//!
//! The `rocksdb` crate offers the same calls, but takes far longer to build.
#![allow(unsafe_code)]

use std::ffi::{CStr, CString, c_char, c_void};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::ptr;

type Handle = *mut c_void;
type Failure = *mut *mut c_char;

#[link(name = "rocksdb")]
unsafe extern "C" {
    fn rocksdb_cache_create_lru(capacity: usize) -> Handle;
    fn rocksdb_cache_set_capacity(cache: Handle, capacity: usize);
    fn rocksdb_cache_get_usage(cache: Handle) -> usize;
    fn rocksdb_cache_get_pinned_usage(cache: Handle) -> usize;
    fn rocksdb_block_based_options_create() -> Handle;
    fn rocksdb_block_based_options_set_block_cache(table: Handle, cache: Handle);
    fn rocksdb_block_based_options_set_block_size(table: Handle, bytes: usize);
    fn rocksdb_options_create() -> Handle;
    fn rocksdb_options_set_block_based_table_factory(options: Handle, table: Handle);
    fn rocksdb_options_set_create_if_missing(options: Handle, is_on: u8);
    fn rocksdb_options_set_write_buffer_size(options: Handle, bytes: usize);
    fn rocksdb_open(options: Handle, path: *const c_char, failure: Failure) -> Handle;
    fn rocksdb_close(database: Handle);
    fn rocksdb_readoptions_create() -> Handle;
    fn rocksdb_writeoptions_create() -> Handle;
    fn rocksdb_put(
        database: Handle,
        options: Handle,
        key: *const u8,
        key_len: usize,
        value: *const u8,
        value_len: usize,
        failure: Failure,
    );
    fn rocksdb_get(
        database: Handle,
        options: Handle,
        key: *const u8,
        key_len: usize,
        value_len: *mut usize,
        failure: Failure,
    ) -> *mut u8;
    fn rocksdb_free(memory: *mut c_void);
}

/// An LRU block cache, which lives as long as the process.
pub struct Cache(Handle);

// SAFETY: RocksDB's caches may be used from any thread.
unsafe impl Send for Cache {}
// SAFETY: as above.
unsafe impl Sync for Cache {}

impl Cache {
    pub fn new_lru_cache(capacity: usize) -> Self {
        // SAFETY: it takes any size.
        Self(unsafe { rocksdb_cache_create_lru(capacity) })
    }

    pub fn set_capacity(&self, capacity: usize) {
        // SAFETY: the cache is never destroyed.
        unsafe { rocksdb_cache_set_capacity(self.0, capacity) }
    }

    pub fn get_usage(&self) -> usize {
        // SAFETY: as above.
        unsafe { rocksdb_cache_get_usage(self.0) }
    }

    pub fn get_pinned_usage(&self) -> usize {
        // SAFETY: as above.
        unsafe { rocksdb_cache_get_pinned_usage(self.0) }
    }
}

pub struct Database {
    database: Handle,
    reading: Handle,
    writing: Handle,
}

// SAFETY: a database may be used from any thread, and the options are only read.
unsafe impl Sync for Database {}

impl Database {
    pub fn open(path: &Path, cache: &Cache, block_bytes: usize) -> Result<Self, String> {
        let path = CString::new(path.as_os_str().as_bytes()).map_err(|error| error.to_string())?;
        // SAFETY: each handle is of the type that its call expects, and none is ever destroyed.
        unsafe {
            let (options, table) = (rocksdb_options_create(), rocksdb_block_based_options_create());
            rocksdb_block_based_options_set_block_cache(table, cache.0);
            rocksdb_block_based_options_set_block_size(table, block_bytes);
            rocksdb_options_set_block_based_table_factory(options, table);
            rocksdb_options_set_create_if_missing(options, 1);
            rocksdb_options_set_write_buffer_size(options, 16 << 20);
            let database = checked(|failure| rocksdb_open(options, path.as_ptr(), failure))?;
            Ok(Self {
                database,
                reading: rocksdb_readoptions_create(),
                writing: rocksdb_writeoptions_create(),
            })
        }
    }

    pub fn put(&self, key: &[u8], value: &[u8]) -> Result<(), String> {
        // SAFETY: the database is open, and each pointer comes with its length.
        checked(|failure| unsafe {
            rocksdb_put(
                self.database,
                self.writing,
                key.as_ptr(),
                key.len(),
                value.as_ptr(),
                value.len(),
                failure,
            );
        })
    }

    pub fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>, String> {
        let mut len = 0;
        // SAFETY: as above. The result is null, or `len` bytes that are ours to free.
        unsafe {
            let found = checked(|failure| {
                rocksdb_get(self.database, self.reading, key.as_ptr(), key.len(), &mut len, failure)
            })?;
            let value = (!found.is_null()).then(|| std::slice::from_raw_parts(found, len).to_vec());
            rocksdb_free(found.cast());
            Ok(value)
        }
    }
}

impl Drop for Database {
    fn drop(&mut self) {
        // SAFETY: it is open, and nobody else uses it.
        unsafe { rocksdb_close(self.database) };
    }
}

fn checked<T>(call: impl FnOnce(Failure) -> T) -> Result<T, String> {
    let mut message = ptr::null_mut();
    let result = call(&mut message);
    if message.is_null() {
        Ok(result)
    } else {
        // SAFETY: RocksDB leaves the message null, or sets it to a C string.
        Err(unsafe { CStr::from_ptr(message) }.to_string_lossy().into())
    }
}
