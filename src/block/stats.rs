//! The block cache's counters.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crossbeam_utils::CachePadded;

use super::BlockKind;

macro_rules! counters {
    ($($(#[$doc:meta])* $name:ident,)*) => {
        /// The counters of one kind of block, or of all.
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
        #[non_exhaustive]
        pub struct BlockCounters {
            $($(#[$doc])* pub $name: u64,)*
        }

        #[derive(Default)]
        pub(super) struct LiveCounters {
            $(pub(super) $name: AtomicU64,)*
        }

        impl BlockCounters {
            fn sum(parts: &[Self]) -> Self {
                Self { $($name: parts.iter().map(|part| part.$name).sum(),)* }
            }
        }

        impl LiveCounters {
            fn read(&self) -> BlockCounters {
                BlockCounters { $($name: self.$name.load(Relaxed),)* }
            }
        }
    };
}

counters! {
    /// Lookups that the first tier answered.
    hits,
    /// Lookups that it did not.
    misses,
    /// Blocks put in the first tier.
    adds,
    /// Blocks that it refused.
    add_failures,
    /// The bytes of the hits.
    bytes_read,
    /// The bytes of the adds.
    bytes_written,
    /// Misses that the second tier answered.
    second_tier_hits,
    /// Misses that it was asked about in vain.
    second_tier_misses,
}

/// A block cache's counters since it was built.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct BlockStats {
    /// The sum of the kinds.
    pub total: BlockCounters,
    /// Data blocks.
    pub data: BlockCounters,
    /// Index blocks.
    pub index: BlockCounters,
    /// Filter blocks.
    pub filter: BlockCounters,
    /// Compression dictionaries.
    pub compression_dictionary: BlockCounters,
    /// The bytes that open tables hold outside the cache.
    pub table_usage: u64,
}

#[derive(Default)]
pub(super) struct LiveStats {
    kinds: [CachePadded<LiveCounters>; 4],
    pub(super) table_usage: AtomicU64,
}

impl LiveStats {
    pub(super) fn of(&self, kind: BlockKind) -> &LiveCounters {
        &self.kinds[kind as usize]
    }

    pub(super) fn read(&self) -> BlockStats {
        let kinds = self.kinds.each_ref().map(|kind| kind.read());
        let [data, index, filter, compression_dictionary] = kinds;
        let (total, table_usage) = (BlockCounters::sum(&kinds), self.table_usage.load(Relaxed));
        BlockStats { total, data, index, filter, compression_dictionary, table_usage }
    }
}

pub(super) fn count(counter: &AtomicU64, amount: usize) {
    counter.fetch_add(amount as u64, Relaxed);
}
