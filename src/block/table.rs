//! One open table's blocks, and where its index and filter live.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use parking_lot::RwLock;

use super::{Block, BlockCache, BlockKey, BlockKind, FileId, ReadOptions};
use crate::{DefaultHashBuilder, Priority, Weigh};

/// Where a table keeps its index, filter and dictionary. The names, meanings and defaults are
/// RocksDB's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub struct TableOptions {
    cache_metadata: bool,
    high_priority: bool,
    pin_level_zero: bool,
    pin_top_level: bool,
}

impl Default for TableOptions {
    fn default() -> Self {
        Self {
            cache_metadata: false,
            high_priority: true,
            pin_level_zero: false,
            pin_top_level: true,
        }
    }
}

impl TableOptions {
    /// The defaults.
    pub fn new() -> Self {
        Self::default()
    }

    /// Whether the index, filter and dictionary go in the cache. By default the table holds them
    /// for as long as it is open. Partitions go through the cache either way.
    pub fn cache_index_and_filter_blocks(self, on: bool) -> Self {
        Self { cache_metadata: on, ..self }
    }

    /// Whether such blocks have high priority in the cache, partitions too. They do by default.
    pub fn cache_index_and_filter_blocks_with_high_priority(self, on: bool) -> Self {
        Self { high_priority: on, ..self }
    }

    /// Whether a table at level 0 pins all such blocks and partitions while it is open. It is off
    /// by default, and needs [`cache_index_and_filter_blocks`](Self::cache_index_and_filter_blocks).
    pub fn pin_l0_filter_and_index_blocks_in_cache(self, on: bool) -> Self {
        Self { pin_level_zero: on, ..self }
    }

    /// Whether a table at any level pins the top level of a partitioned index or filter. It is on by
    /// default, and needs [`cache_index_and_filter_blocks`](Self::cache_index_and_filter_blocks).
    pub fn pin_top_level_index_and_filter(self, on: bool) -> Self {
        Self { pin_top_level: on, ..self }
    }
}

/// A block's part in its table. A [`BlockKind`] converts to [`Whole`](Self::Whole).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum BlockRole {
    /// A data block, a dictionary, or an index or filter that is not partitioned.
    Whole(BlockKind),
    /// The top level of a partitioned index or filter.
    TopLevel(BlockKind),
    /// One partition of an index or filter.
    Partition(BlockKind),
}

impl From<BlockKind> for BlockRole {
    fn from(kind: BlockKind) -> Self {
        Self::Whole(kind)
    }
}

#[derive(PartialEq, Eq)]
enum Placement {
    Cached,
    Pinned,
    Outside,
}

/// One open table's way to its blocks. Made by [`BlockCache::open_table`].
///
/// Dropping the last clone releases what the table holds and pins. Its other blocks stay cached
/// until [`BlockCache::remove_file`].
#[derive(Clone, Debug)]
pub struct TableBlocks(Arc<OpenTable>);

#[derive(Debug)]
struct OpenTable {
    cache: BlockCache,
    file: FileId,
    level: usize,
    options: TableOptions,
    held: RwLock<HashMap<u64, Block, DefaultHashBuilder>>,
}

impl BlockCache {
    /// Opens the table in `file`, which is at `level` of its tree.
    pub fn open_table(&self, file: FileId, level: usize, options: TableOptions) -> TableBlocks {
        let held = RwLock::default();
        TableBlocks(Arc::new(OpenTable { cache: self.clone(), file, level, options, held }))
    }
}

impl TableBlocks {
    /// The file that the table was opened with.
    pub fn file(&self) -> FileId {
        self.0.file
    }

    /// The block at `offset`, from wherever the table's options put it, or else from `load`.
    ///
    /// A block that the table holds or pins is taken up at its first read, whatever `options` says,
    /// and later reads of it are not counted. Read those when opening the table to have them ready.
    ///
    /// # Errors
    /// Those of `load`.
    pub fn read<B: Into<Bytes>, E>(
        &self,
        role: impl Into<BlockRole>,
        offset: u64,
        mut options: ReadOptions,
        load: impl FnOnce() -> Result<B, E>,
    ) -> Result<Block, E> {
        let (table, role) = (&*self.0, role.into());
        let (BlockRole::Whole(kind) | BlockRole::TopLevel(kind) | BlockRole::Partition(kind)) =
            role;
        let (key, placement) = (BlockKey::new(table.file, offset), table.placement(role, kind));
        if kind != BlockKind::Data && table.options.high_priority {
            options = options.priority(Priority::High);
        }
        if placement == Placement::Cached {
            return table.cache.get_or_load(key, kind, options, load);
        }
        let held = || table.held.read().get(&offset).cloned();
        if let Some(block) = held() {
            return Ok(block);
        }
        if placement == Placement::Outside {
            // It is held before the load ends, so a later reader finds either it or the load.
            let load_and_hold = || match held() {
                Some(block) => Ok(block),
                None => Ok(table.hold(offset, &Block::uncached(load()?.into()))),
            };
            let bytes = table.cache.load_outside(key, || Ok(load_and_hold()?.bytes().clone()))?;
            return Ok(table.hold(offset, &Block::uncached(bytes)));
        }
        let block = table.cache.get_or_load(key, kind, options.fill_cache(true), load)?;
        // One that a strict limit refused is not kept behind its back. The next read tries again.
        Ok(if block.is_cached() { table.hold(offset, &block) } else { block })
    }

    /// The bytes that this table holds outside the cache.
    pub fn memory_usage(&self) -> u64 {
        self.0.held.read().values().map(outside_size).sum()
    }
}

fn outside_size(block: &Block) -> u64 {
    if block.is_cached() { 0 } else { block.bytes().heap_size() }
}

impl OpenTable {
    fn placement(&self, role: BlockRole, kind: BlockKind) -> Placement {
        let TableOptions { cache_metadata, pin_level_zero, pin_top_level, .. } = self.options;
        match role {
            _ if kind == BlockKind::Data => Placement::Cached,
            BlockRole::Partition(_) if !cache_metadata => Placement::Cached,
            _ if !cache_metadata => Placement::Outside,
            _ if pin_level_zero && self.level == 0 => Placement::Pinned,
            BlockRole::TopLevel(_) if pin_top_level => Placement::Pinned,
            _ => Placement::Cached,
        }
    }

    /// Keeps `block`, or the one that another reader kept first.
    fn hold(&self, offset: u64, block: &Block) -> Block {
        let keep = || {
            self.cache.live_stats().table_usage.fetch_add(outside_size(block), Relaxed);
            block.clone()
        };
        self.held.write().entry(offset).or_insert_with(keep).clone()
    }
}

impl Drop for OpenTable {
    fn drop(&mut self) {
        let held = self.held.get_mut().values().map(outside_size).sum();
        self.cache.live_stats().table_usage.fetch_sub(held, Relaxed);
    }
}
