//! The test for allocators that have no gate.

use bellows_cache::{Cache, Governor, Missing};

use super::{MIB, assert_limit_held, eventually, fill, in_child, kernel};

/// The program grows in steps that fit the free share, each once the governor has caught up.
pub fn holds_the_limit_without(missing: &[Missing]) {
    const LIMIT: u64 = 256 * MIB;
    in_child(|| {
        let governor = Governor::builder().limit(LIMIT).start().unwrap();
        assert_eq!(governor.snapshot().missing, missing);
        let cache = Cache::builder().governor(&governor).build().unwrap();
        fill(&cache, || vec![1u8; 64 << 10]);
        assert!(cache.usage() > LIMIT / 4 * 3);

        let step = |_| {
            eventually("room is made", || kernel::rss() < LIMIT / 100 * 92);
            vec![1u8; 10 << 20]
        };
        let burst: Vec<_> = (0..15).map(step).collect();
        assert_limit_held(LIMIT);
        assert!((LIMIT / 8..LIMIT / 2).contains(&cache.usage()), "{cache:?}");
        drop(burst);
        eventually("the cache may regrow", || cache.capacity() > LIMIT / 4 * 3);
    });
}
