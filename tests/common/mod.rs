//! What the integration tests share.
#![allow(dead_code, reason = "each test crate uses a part")]

#[path = "../../examples/common/kernel.rs"]
pub mod kernel;
pub mod machine;
pub mod polling;
#[path = "../../examples/common/trace/mod.rs"]
pub mod trace;
#[path = "../../examples/squeeze/values.rs"]
pub mod values;
#[path = "../../examples/squeeze/workload.rs"]
pub mod workload;

use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use bellows_cache::{Cache, Policy};

pub const KIB: u64 = 1 << 10;
pub const MIB: u64 = 1 << 20;
pub const POLICIES: [Policy; 4] = [Policy::Lru, Policy::Slru, Policy::Clock, Policy::Adaptive];

/// Runs the calling test again in a process of its own, with its own governor and peak RSS.
pub fn in_child(test: impl FnOnce()) {
    in_child_with(&[], test);
}

pub fn in_child_with(environment: &[(&str, &str)], test: impl FnOnce()) {
    const MARKER: &str = "BELLOWS_TEST_CHILD";
    if std::env::var_os(MARKER).is_some() {
        return test();
    }
    let name = std::thread::current().name().expect("the harness names test threads").to_owned();
    let output = Command::new(std::env::current_exe().unwrap())
        .args([&name, "--exact", "--nocapture"])
        .env(MARKER, "1")
        .env_remove("BELLOWS_LIMIT")
        .envs(environment.iter().map(|&(name, value)| match name {
            // jemalloc drops its prefix when it serves C as well.
            "_RJEM_MALLOC_CONF" if cfg!(feature = "c_malloc") => ("MALLOC_CONF", value),
            _ => (name, value),
        }))
        .output()
        .unwrap();
    let [out, err] = [&output.stdout, &output.stderr].map(|text| String::from_utf8_lossy(text));
    assert!(output.status.success() && out.contains("1 passed"), "{}\n{out}{err}", output.status);
}

/// Waits for `condition`. The deadline only turns a hang into a failure.
#[track_caller]
pub fn eventually(what: &str, mut condition: impl FnMut() -> bool) {
    let start = Instant::now();
    while !condition() {
        assert!(start.elapsed() < Duration::from_secs(60), "never happened: {what}");
        std::thread::sleep(Duration::from_millis(1));
    }
}

#[track_caller]
pub fn assert_limit_held(limit: u64) {
    let peak = kernel::peak_rss();
    assert!(peak < limit, "peak RSS was {} MiB of {} MiB", peak / MIB, limit / MIB);
}

/// A public trace from `BELLOWS_TRACES` or `../shared/traces`, or `None` with a message.
pub fn shared_trace(name: &str) -> Option<Vec<trace::Request>> {
    let required = std::env::var_os("BELLOWS_TRACES").map(PathBuf::from);
    let beside = Path::new(env!("CARGO_MANIFEST_DIR")).join("../shared/traces");
    let Some(folder) = required.or(beside.is_dir().then_some(beside)) else {
        // Straight to the descriptor, since the harness hides `eprintln!` from a passing test.
        let message = format!("skipped: no trace folder for {name}; set BELLOWS_TRACES\n");
        std::io::Write::write_all(&mut std::io::stderr(), message.as_bytes()).unwrap();
        return None;
    };
    Some(trace::load(&folder.join(format!("{name}.txt.gz")), &Default::default()).unwrap())
}

/// Inserts new keys until the cache has had to evict and is at its capacity.
pub fn fill<V>(cache: &Cache<u64, V>, make: impl Fn() -> V) {
    static NEXT_KEY: std::sync::atomic::AtomicU64 = std::sync::atomic::AtomicU64::new(1);
    let evictions = cache.stats().evictions.capacity;
    while cache.stats().evictions.capacity == evictions
        || cache.usage() < cache.capacity() / 100 * 97
    {
        for _ in 0..64 {
            cache.insert(NEXT_KEY.fetch_add(1, std::sync::atomic::Ordering::Relaxed), make());
        }
    }
}
