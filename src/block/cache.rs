//! Reading blocks through both tiers.

use std::fmt;
use std::sync::Arc;

use bytes::Bytes;

use super::primary::{NoPrimary, pinned_block};
use super::stats::LiveStats;
use super::{
    Block, BlockCacheBuilder, BlockKey, BlockKind, BlockStats, Demoter, FileId, PrimaryCache,
};
use crate::cache::simulate::{Target, sealed::Sealed};
use crate::{Cache, InsertOptions, Priority};

/// What one read asks of the cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub struct ReadOptions {
    fill_cache: bool,
    priority: Priority,
}

impl Default for ReadOptions {
    fn default() -> Self {
        Self { fill_cache: true, priority: Priority::Low }
    }
}

impl ReadOptions {
    /// The defaults.
    pub fn new() -> Self {
        Self::default()
    }

    /// Whether a block that was missing is stored. It is by default; turn that off for scans and
    /// compactions.
    pub fn fill_cache(self, fill_cache: bool) -> Self {
        Self { fill_cache, ..self }
    }

    /// The priority with which it is stored. The default is [`Priority::Low`].
    pub fn priority(self, priority: Priority) -> Self {
        Self { priority, ..self }
    }
}

/// A cache of the blocks of immutable files. This is a handle: clones refer to the same cache.
#[derive(Clone)]
pub struct BlockCache(Arc<Tiers>);

struct Tiers {
    primary: Box<dyn PrimaryCache>,
    /// The cache behind `primary`, if it is ours.
    own: Option<Cache<BlockKey, Bytes>>,
    second: Option<Demoter>,
    stats: Arc<LiveStats>,
}

impl BlockCache {
    /// The default settings, to be changed and built.
    pub fn builder() -> BlockCacheBuilder {
        BlockCacheBuilder::new()
    }

    /// A cache that is switched off: every read loads its block, and counts as a miss.
    pub fn disabled() -> Self {
        Self::new(NoPrimary, None, None)
    }

    pub(super) fn new(
        primary: impl PrimaryCache,
        own: Option<Cache<BlockKey, Bytes>>,
        second: Option<Demoter>,
    ) -> Self {
        let stats = Arc::<LiveStats>::default();
        crate::telemetry::enlist("block", own.as_ref().map_or("", Cache::name), &stats);
        Self(Arc::new(Tiers { primary: Box::new(primary), own, second, stats }))
    }

    /// The first tier, for its usage, its bounds, its strict limit and [`Cache::charge`]. It is
    /// `None` if the cache is switched off or built on a tier of your own.
    ///
    /// Insert and remove through the block cache, or the second tier will not know.
    pub fn primary(&self) -> Option<&Cache<BlockKey, Bytes>> {
        self.0.own.as_ref()
    }

    /// The block under `key`, if either tier has it.
    pub fn get(&self, key: BlockKey, kind: BlockKind, options: ReadOptions) -> Option<Block> {
        self.get_or_load(key, kind, options, || Err::<Bytes, ()>(())).ok()
    }

    /// The block under `key`, from `load` if neither tier has it. Readers that miss one block at the
    /// same time load it once. A block that the cache refuses is still returned.
    ///
    /// The cache is charged for the bytes' length, so give it a buffer with no spare capacity.
    ///
    /// # Errors
    /// Those of `load`.
    pub fn get_or_load<B: Into<Bytes>, E>(
        &self,
        key: BlockKey,
        kind: BlockKind,
        options: ReadOptions,
        load: impl FnOnce() -> Result<B, E>,
    ) -> Result<Block, E> {
        let (Tiers { primary, second, .. }, counters) = (&*self.0, self.0.stats.of(kind));
        // Even a hit can evict, to pay for its pin.
        second.as_ref().map(Demoter::begin_operation);
        if let Some(block) = primary.get(key) {
            counters.hits.add(1);
            counters.bytes_read.add(block.len() as u64);
            return Ok(block);
        }
        counters.misses.add(1);
        let (mut promotion, mut fetched) = (None, false);
        let fetch = || {
            fetched = true;
            let Some(second) = second else { return load().map(B::into) };
            let began = second.begin_operation();
            if let Some(bytes) = second.tier().get(key) {
                counters.second_tier_hits.add(1);
                promotion = Some((second, began));
                return Ok(bytes);
            }
            counters.second_tier_misses.add(1);
            let bytes = load()?.into();
            // The load was slow, and the evictions are yet to come.
            second.begin_operation();
            Ok(bytes)
        };
        if !options.fill_cache {
            return { fetch }().map(Block::uncached);
        }
        let block = self.fill(key, options.priority, fetch)?;
        if fetched {
            self.count_add(kind, &block);
        }
        if let Some((second, began)) = promotion.filter(|_| block.is_cached())
            && !second.unless_removed_since(key, began, |tier| tier.promoted(key))
        {
            primary.remove(key);
        }
        Ok(block)
    }

    fn fill<E>(
        &self,
        key: BlockKey,
        priority: Priority,
        fetch: impl FnOnce() -> Result<Bytes, E>,
    ) -> Result<Block, E> {
        let Some(own) = &self.0.own else {
            return Ok(self.0.primary.insert(key, fetch()?, priority));
        };
        let loaded = own.load_pinned(key, InsertOptions::new().priority(priority), fetch)?;
        Ok(loaded.map_or_else(Block::uncached, pinned_block))
    }

    fn count_add(&self, kind: BlockKind, block: &Block) {
        let counters = self.0.stats.of(kind);
        if block.is_cached() {
            counters.adds.add(1);
            counters.bytes_written.add(block.len() as u64);
        } else {
            counters.add_failures.add(1);
        }
    }

    /// Stores a block in place of any older one, as when a table is being written.
    /// [`Block::is_cached`] tells whether it was admitted.
    pub fn insert(
        &self,
        key: BlockKey,
        kind: BlockKind,
        bytes: impl Into<Bytes>,
        priority: Priority,
    ) -> Block {
        self.0.second.as_ref().map(Demoter::begin_operation);
        let _removal = self.0.second.as_ref().map(|second| second.remove(key));
        let block = self.0.primary.insert(key, bytes.into(), priority);
        self.count_add(kind, &block);
        block
    }

    /// Removes one block from both tiers. Whoever holds it can still read it.
    pub fn remove(&self, key: BlockKey) {
        let _removal = self.0.second.as_ref().map(|second| second.remove(key));
        self.0.primary.remove(key);
    }

    /// Removes all of one file's blocks from both tiers. It walks the whole cache, a few entries in
    /// each hold of a lock.
    pub fn remove_file(&self, file: FileId) {
        let _removal = self.0.second.as_ref().map(|second| second.remove_file(file));
        self.0.primary.remove_file(file);
    }

    /// The counters, which are always on.
    pub fn stats(&self) -> BlockStats {
        self.0.stats.read()
    }

    pub(super) fn live_stats(&self) -> &LiveStats {
        &self.0.stats
    }
}

impl fmt::Debug for BlockCache {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("BlockCache").field("primary", &self.0.own).finish_non_exhaustive()
    }
}

impl Sealed for BlockCache {
    fn target(&self) -> Option<Target> {
        self.primary()?.target()
    }
}
