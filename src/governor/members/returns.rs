//! Whether a cache's evictions bring memory back, for those that the allocator does not see.

use crate::governor::demand::law::{Bytes, unsigned};

/// Evictions are judged once they add up to this part of the limit.
const PART_TO_JUDGE: Bytes = 16;
/// Getting back less than this part of what was evicted counts as nothing.
const POOR: Bytes = 4;

#[derive(Debug, Default)]
pub(crate) struct Returns {
    evicted: Bytes,
    returned: Bytes,
    /// What came back for each byte evicted, as of the last judgement.
    last_yield: Option<f64>,
    have_been_poor: bool,
}

impl Returns {
    pub(crate) fn record(&mut self, evicted: Bytes, returned: Bytes, limit: Bytes) {
        self.evicted += evicted;
        self.returned += returned;
        if self.evicted > limit / PART_TO_JUDGE {
            self.have_been_poor |= self.returned < self.evicted / POOR;
            self.last_yield = Some(self.returned.max(0) as f64 / self.evicted as f64);
            (self.evicted, self.returned) = (0, 0);
        }
    }

    /// What has been evicted since the last judgement.
    pub(crate) fn unjudged(&self) -> u64 {
        unsigned(self.evicted)
    }

    /// `None` until much has been evicted that the allocator did not see.
    pub(crate) fn off_heap_yield(&self) -> Option<f64> {
        self.last_yield
    }

    pub(crate) fn have_been_poor(&self) -> bool {
        self.have_been_poor
    }
}
