//! With no gate the governor polls: here under plain jemalloc.

#[path = "../common/mod.rs"]
mod common;

use bellows_cache::Missing;

#[global_allocator]
static ALLOC: tikv_jemallocator::Jemalloc = tikv_jemallocator::Jemalloc;

#[test]
fn the_limit_holds_and_the_snapshot_says_what_is_missing() {
    common::polling::holds_the_limit_without(&[Missing::Gate]);
}
