//! A block in use.

use std::fmt;
use std::ops::Deref;
use std::sync::Arc;

use bytes::Bytes;

use super::BlockKey;
use crate::Pinned;

/// A block's bytes. If it is in the cache, it is pinned there until the last clone is dropped.
#[derive(Clone)]
pub struct Block(Holder);

/// Two words, so that a hit returns it in registers.
#[derive(Clone)]
enum Holder {
    OwnCache(Pinned<BlockKey, Bytes>),
    Other(Arc<Outside>),
}

struct Outside {
    bytes: Bytes,
    pin: Option<Box<dyn Send + Sync>>,
}

impl Block {
    /// For a [`PrimaryCache`](super::PrimaryCache): a block that it holds. `pin` is dropped with
    /// the block's last clone.
    pub fn cached(bytes: Bytes, pin: impl Send + Sync + 'static) -> Self {
        Self(Holder::Other(Arc::new(Outside { bytes, pin: Some(Box::new(pin)) })))
    }

    /// A block that is in no cache.
    pub fn uncached(bytes: Bytes) -> Self {
        Self(Holder::Other(Arc::new(Outside { bytes, pin: None })))
    }

    #[inline]
    pub(super) fn pinned(pin: Pinned<BlockKey, Bytes>) -> Self {
        Self(Holder::OwnCache(pin))
    }

    /// Whether the block was in the cache when it was read, and so is charged there.
    pub fn is_cached(&self) -> bool {
        !matches!(&self.0, Holder::Other(outside) if outside.pin.is_none())
    }

    /// The bytes, with no copy. A clone of them does not pin the block.
    #[inline]
    pub fn bytes(&self) -> &Bytes {
        match &self.0 {
            Holder::OwnCache(pin) => pin,
            Holder::Other(outside) => &outside.bytes,
        }
    }
}

impl Deref for Block {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        self.bytes()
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
