//! Sessions that end when idle, and after a day at the latest, on a clock that a test can drive.

use std::time::Duration;

use bellows_cache::{Cache, ManualClock};

const MINUTE: Duration = Duration::from_secs(60);

fn main() -> Result<(), bellows_cache::Error> {
    let clock = ManualClock::new();
    let sessions = Cache::<String, u64>::builder()
        .max_entries(100_000)
        .time_to_idle(30 * MINUTE)
        .time_to_live(24 * 60 * MINUTE)
        .clock(clock.clone())
        .eviction_listener(|token, _, cause| println!("{token} ended: {cause:?}"))
        .build()?;
    sessions.insert("active".into(), 1);
    sessions.insert("idle".into(), 2);
    sessions.insert_with_ttl("guest".into(), 3, 5 * MINUTE);
    for _ in 0..3 {
        clock.advance(20 * MINUTE);
        sessions.get("active");
        sessions.remove_expired();
    }
    println!("left: {:?}", sessions.iter().collect::<Vec<_>>());
    Ok(())
}
