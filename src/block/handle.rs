//! A block in use.

use std::fmt;
use std::ops::Deref;
use std::sync::Arc;

use bytes::Bytes;

/// A block's bytes. If it is in the cache, it is pinned there until the last clone is dropped.
#[derive(Clone)]
pub struct Block {
    bytes: Bytes,
    pin: Option<Arc<dyn Send + Sync>>,
}

impl Block {
    /// For a [`PrimaryCache`](super::PrimaryCache): a block that it holds. `pin` is dropped with
    /// the block's last clone.
    pub fn cached(bytes: Bytes, pin: impl Send + Sync + 'static) -> Self {
        Self { bytes, pin: Some(Arc::new(pin)) }
    }

    /// A block that is in no cache.
    pub fn uncached(bytes: Bytes) -> Self {
        Self { bytes, pin: None }
    }

    /// Whether the block was in the cache when it was read, and so is charged there.
    pub fn is_cached(&self) -> bool {
        self.pin.is_some()
    }

    /// The bytes, with no copy. A clone of them does not pin the block.
    pub fn bytes(&self) -> &Bytes {
        &self.bytes
    }
}

impl Deref for Block {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.bytes
    }
}

impl AsRef<[u8]> for Block {
    fn as_ref(&self) -> &[u8] {
        self
    }
}

impl fmt::Debug for Block {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Block")
            .field("len", &self.len())
            .field("cached", &self.is_cached())
            .finish()
    }
}
