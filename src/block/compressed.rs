//! A second tier that keeps blocks compressed in memory.

use std::sync::Arc;

use bytes::Bytes;

use super::{BlockKey, FileId, SecondTier};
use crate::cache::forward_settings;
use crate::{
    Admission, Cache, CacheBuilder, Compactor, Error, Policy, Stats, Weigh, allocation_size,
};

type Restore = dyn Fn(&[u8]) -> Option<Bytes> + Send + Sync;

/// Restores blocks that an engine compressed itself.
#[derive(Clone)]
pub struct Decompressor(Arc<Restore>);

impl Decompressor {
    /// `restore` returns `None` if the bytes are corrupt, which counts as a miss.
    pub fn new(restore: impl Fn(&[u8]) -> Option<Vec<u8>> + Send + Sync + 'static) -> Self {
        Self(Arc::new(move |bytes| restore(bytes).map(exact)))
    }
}

impl std::fmt::Debug for Decompressor {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Decompressor")
    }
}

/// Spare capacity would be memory that the first tier cannot see.
fn exact(block: Vec<u8>) -> Bytes {
    block.into_boxed_slice().into()
}

#[derive(Clone)]
struct Stored {
    bytes: Bytes,
    encoding: Encoding,
}

#[derive(Clone)]
enum Encoding {
    Plain,
    Lz4,
    Engine(Decompressor),
}

impl Weigh for Stored {
    fn heap_size(&self) -> u64 {
        self.bytes.heap_size()
    }

    fn compact(&mut self, compactor: &mut Compactor) {
        self.bytes.compact(compactor);
    }
}

/// A [`SecondTier`] that compresses evicted blocks with LZ4, under a budget of its own.
///
/// A block that compression would not make cheaper is kept as it is. This is a handle: keep a clone
/// to resize it or to [insert compressed bytes](Self::insert_compressed).
#[derive(Clone, Debug)]
pub struct CompressedTier(Cache<BlockKey, Stored>);

/// The settings of a [`CompressedTier`]. It needs a `max_size`, a governor or a pool.
///
/// The default policy is `Lru`: a hit takes the block away, so age is all there is to go by.
#[derive(Debug)]
#[must_use]
pub struct CompressedTierBuilder {
    cache: CacheBuilder<BlockKey, Stored>,
}

impl CompressedTierBuilder {
    forward_settings! {}

    /// Builds the tier, for [`second_tier`](super::BlockCacheBuilder::second_tier).
    ///
    /// # Errors
    /// As for [`CacheBuilder::build`].
    pub fn build(self) -> Result<CompressedTier, Error> {
        self.cache.build().map(CompressedTier)
    }
}

impl CompressedTier {
    /// The default settings, to be changed and built.
    pub fn builder() -> CompressedTierBuilder {
        CompressedTierBuilder { cache: Cache::builder().policy(Policy::Lru) }
    }

    /// Stores a block as it is on disk, in whatever format `decompressor` restores.
    pub fn insert_compressed(
        &self,
        key: BlockKey,
        bytes: impl Into<Bytes>,
        decompressor: &Decompressor,
    ) -> Admission {
        let encoding = Encoding::Engine(decompressor.clone());
        self.0.insert(key, Stored { bytes: bytes.into(), encoding })
    }

    /// Changes the upper bound in bytes.
    ///
    /// # Errors
    /// If it is below the lower bound.
    pub fn set_max_size(&self, bytes: u64) -> Result<(), Error> {
        self.0.set_max_size(bytes)
    }

    /// The tier's own counters and size. Its bytes are compressed bytes.
    pub fn stats(&self) -> Stats {
        self.0.stats()
    }
}

impl SecondTier for CompressedTier {
    fn insert(&self, key: BlockKey, bytes: &Bytes) {
        // The format's length prefix has 32 bits.
        let packed =
            u32::try_from(bytes.len()).ok().map(|_| lz4_flex::compress_prepend_size(bytes));
        let stored =
            match packed.filter(|p| allocation_size(p.len()) < allocation_size(bytes.len())) {
                // A copy, since the compressor's buffer is sized for the worst case.
                Some(packed) => {
                    Stored { bytes: Bytes::copy_from_slice(&packed), encoding: Encoding::Lz4 }
                }
                None => Stored { bytes: bytes.clone(), encoding: Encoding::Plain },
            };
        self.0.insert(key, stored);
    }

    fn get(&self, key: BlockKey) -> Option<Bytes> {
        let Stored { bytes, encoding } = self.0.get(&key)?;
        let restored = match encoding {
            Encoding::Plain => return Some(bytes),
            Encoding::Lz4 => lz4_flex::decompress_size_prepended(&bytes).ok().map(exact),
            Encoding::Engine(Decompressor(decompress)) => decompress(&bytes),
        };
        if restored.is_none() {
            self.remove(key);
        }
        restored
    }

    fn remove(&self, key: BlockKey) {
        self.0.invalidate(&key);
    }

    fn remove_file(&self, file: FileId) {
        self.0.retain(|key, _| key.file != file);
    }
}
