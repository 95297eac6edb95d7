//! The peak of a figure over a sliding window of time.

use std::collections::VecDeque;
use std::time::Duration;

use super::law::Bytes;

#[derive(Debug)]
pub(crate) struct History {
    window: Duration,
    /// Each value with the last time at which it may have held. They fall from front to back,
    /// since a value that a later one matches can never be the peak again.
    peaks: VecDeque<(Bytes, Duration)>,
}

impl History {
    pub(crate) fn new(window: Duration) -> Self {
        Self { window, peaks: VecDeque::new() }
    }

    /// Records `value`, and returns the peak over the window that ends `now`.
    pub(crate) fn record(&mut self, now: Duration, value: Bytes) -> Bytes {
        // All we know of the last value is that it ended some time before this sample.
        if let Some((_, until)) = self.peaks.back_mut() {
            *until = now;
        }
        while self.peaks.back().is_some_and(|&(earlier, _)| earlier <= value) {
            self.peaks.pop_back();
        }
        while self.peaks.front().is_some_and(|&(_, until)| now.saturating_sub(until) >= self.window)
        {
            self.peaks.pop_front();
        }
        self.peaks.push_back((value, now));
        self.peaks.front().map_or(value, |&(peak, _)| peak)
    }

    /// Moves every recorded value, when the yardstick has changed.
    pub(crate) fn shift(&mut self, by: Bytes) {
        self.peaks.iter_mut().for_each(|(value, _)| *value += by);
    }

    pub(crate) fn clear(&mut self) {
        self.peaks.clear();
    }
}
