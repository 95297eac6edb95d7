//! Lifetimes over many keys.

use std::time::Duration;

use bellows_cache::{Cache, ManualClock};

use crate::common::{MIB, assert_limit_held, in_child, kernel};

#[test]
fn ten_million_keys_with_a_long_lifetime_leave_memory_flat() {
    in_child(|| {
        let cache = Cache::<u64, u64>::builder().max_entries(10_000).clock(ManualClock::new());
        let cache = cache.time_to_live(Duration::from_secs(3600)).build().unwrap();
        (0..100_000).for_each(|key| _ = cache.insert(key, key));
        let warm = kernel::peak_rss();
        (100_000..10_000_000).for_each(|key| _ = cache.insert(key, key));
        assert_limit_held(warm + 2 * MIB);
    });
}
