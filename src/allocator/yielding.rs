//! Letting the program's threads have the governor's core between two batches of its work.
//!
//! Left to the scheduler, the governor would lose its core at a random moment, which is mostly under
//! a shard's lock. Every thread that came to that shard would then wait until its next turn.

use std::cell::Cell;
use std::time::{Duration, Instant};

/// The governor works for at least this part of the time that a yield has cost it.
const WORK_PER_LOSS: u32 = 4;
/// A yield that costs more than a few time slices shows a machine too crowded for such courtesy.
const LONGEST_YIELD: Duration = Duration::from_millis(10);
const PAUSE_WHEN_CROWDED: Duration = Duration::from_secs(1);

thread_local! {
    static NEXT_YIELD: Cell<Option<Instant>> = const { Cell::new(None) };
}

/// The caller must hold no shard.
pub(super) fn yield_if_affordable() {
    let start = Instant::now();
    if NEXT_YIELD.get().is_none_or(|next| start >= next) {
        std::thread::yield_now();
        let loss = start.elapsed();
        NEXT_YIELD.set(Some(start + loss + pause_after(loss)));
    }
}

fn pause_after(loss: Duration) -> Duration {
    if loss > LONGEST_YIELD { PAUSE_WHEN_CROWDED.max(loss) } else { loss / WORK_PER_LOSS }
}
