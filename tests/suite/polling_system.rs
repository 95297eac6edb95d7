//! With no gate the governor polls: here under the system's allocator.

#[path = "../common/mod.rs"]
mod common;

use bellows_cache::Missing;

#[test]
fn the_limit_holds_and_the_snapshot_says_what_is_missing() {
    common::polling::holds_the_limit_without(&[Missing::Gate, Missing::HeapStats]);
}

#[test]
fn weighing_by_clone_is_an_error_that_names_the_allocator() {
    let cache = bellows_cache::Cache::<u64, String>::builder().weigh_values_by_clone();
    let error = cache.max_size(1 << 20).build().unwrap_err().to_string();
    assert!(error.contains("the global allocator cannot measure"), "{error}");
}
