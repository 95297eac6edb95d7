//! A governed cache in a library that is loaded at run time, as a Python extension is.
#![allow(unsafe_code, reason = "it exports a symbol")]

use bellows_cache::{Allocator, Cache, Governor};

#[global_allocator]
static ALLOC: Allocator = Allocator::new();

/// Fills a cache under a limit of `mib`, takes half of the limit, and returns the MiB still cached.
#[unsafe(no_mangle)]
pub extern "C" fn squeeze(mib: u32) -> u32 {
    let limit = u64::from(mib) << 20;
    let governor = Governor::builder().limit(limit).start().expect("the settings are valid");
    let cache = Cache::builder().governor(&governor).build().expect("the settings are valid");
    (0..limit / 1000).for_each(|key| _ = cache.insert(key, vec![1u8; 1000]));
    let _burst = std::hint::black_box(vec![1u8; limit as usize / 2]);
    (cache.usage() >> 20) as u32
}
