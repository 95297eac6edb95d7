//! With no gate the governor polls: here under the system's allocator.

mod common;

use bellows_cache::Missing;

#[test]
fn the_limit_holds_and_the_snapshot_says_what_is_missing() {
    common::polling::holds_the_limit_without(&[Missing::Gate, Missing::HeapStats]);
}
