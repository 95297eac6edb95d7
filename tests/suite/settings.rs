//! Settings from a file.

use std::time::Duration;

use bellows_cache::settings::{CacheSettings, GovernorSettings};
use bellows_cache::{Cache, Governor, Policy};

use crate::common::MIB;
use crate::common::machine::Rig;

#[test]
fn reads_what_people_write_and_what_it_wrote_itself() {
    let text = r#"
        name = "rows"
        min_size = 4096
        max_size = " 512 mib"
        policy = "SLRU"
        time_to_live = "1h 30m"
        time_to_idle = "250ms"
    "#;
    let settings: CacheSettings = toml::from_str(text).unwrap();
    assert_eq!(settings.policy, Some(Policy::Slru));
    assert_eq!(settings.time_to_live, Some(Duration::from_secs(5400)));
    assert_eq!(toml::from_str(&toml::to_string(&settings).unwrap()), Ok(settings.clone()));
    let cache = Cache::<u64, u64>::builder().max_entries(5).settings(&settings).build().unwrap();
    assert_eq!((cache.name(), cache.min_size(), cache.capacity()), ("rows", 4096, 512 * MIB));
    assert_eq!(cache.max_entries(), 5);

    let settings: GovernorSettings = toml::from_str("limit = '0.5 GB'\nfree_ratio = 0.2").unwrap();
    assert_eq!(Rig::with(Governor::builder().settings(&settings)).tick().target, 400_000_000);
}

#[test]
fn refuses_what_it_cannot_read_by_name() {
    for (text, named) in [
        ("max_sise = 1", "unknown field `max_sise`"),
        ("max_size = '12 parsecs'", "\"12 parsecs\""),
        ("max_size = -1", "`-1`"),
        ("max_size = 1.5", "a size such as"),
        ("time_to_live = 30", "with a unit"),
        ("time_to_live = 'soon'", "\"soon\""),
        ("policy = 'arc'", "\"arc\" is not lru"),
    ] {
        let error = toml::from_str::<CacheSettings>(text).unwrap_err();
        assert!(error.message().contains(named), "{error}");
    }
}
