//! The body of an answer, cut into blocks as it arrives.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bytes::Bytes;
use futures_util::stream::{BoxStream, TryStreamExt};
use object_store::Result;
use parking_lot::Mutex;
use tokio::time::Instant;

use super::call::Call;
use super::failure::generic;
use super::listing::Listing;
use crate::page::key::{Page, PageKey, PageRef};

/// The signs of life that a request has given.
pub(super) struct Pulse {
    pub(super) beats: AtomicU64,
    pub(super) last: Mutex<Instant>,
}

impl Pulse {
    pub(super) fn beat(&self) {
        self.beats.fetch_add(1, Relaxed);
        *self.last.lock() = Instant::now();
    }
}

pub(super) struct Body {
    pub(super) call: Arc<Call>,
    pub(super) listing: Arc<Listing>,
    pub(super) pulse: Arc<Pulse>,
    pub(super) chunks: BoxStream<'static, Result<Bytes>>,
    /// What has arrived beyond the last piece.
    pub(super) arrived: Bytes,
    pub(super) left: Range<u64>,
}

impl Body {
    /// The next bytes, up to the end of their block at most. A whole block is cached.
    pub(super) async fn next_piece(&mut self) -> Result<Bytes> {
        let (start, block_size) = (self.left.start, self.call.pages().block_size);
        let block_end =
            (start / block_size + 1).saturating_mul(block_size).min(self.listing.meta.size);
        let len = (block_end.min(self.left.end) - start) as usize;
        let is_stored =
            self.call.stores && start.is_multiple_of(block_size) && block_end <= self.left.end;
        let piece = if is_stored { self.copy(len).await? } else { self.take(len).await? };
        self.left.start += piece.len() as u64;
        if self.left.is_empty() && self.receive().await? {
            return Err(generic(format!(
                "{} gave more bytes than it announced",
                self.call.location
            )));
        }
        let (blocks, object) = (&self.call.pages().blocks, &self.listing.object);
        // The lookup tells the policy and the governor of the miss.
        if is_stored && blocks.read(&PageRef(object, start / block_size), |_| ()).is_none() {
            blocks
                .insert(PageKey(Arc::clone(object), start / block_size), Page::new(piece.clone()));
        }
        Ok(piece)
    }

    /// An allocation of its own, since a slice would keep all of the origin's buffer alive.
    async fn copy(&mut self, len: usize) -> Result<Bytes> {
        let mut block = Vec::new();
        while block.len() < len {
            let part = self.take(len - block.len()).await?;
            block.try_reserve_exact(len - block.len()).map_err(generic)?;
            block.extend_from_slice(&part);
        }
        Ok(block.into())
    }

    async fn take(&mut self, most: usize) -> Result<Bytes> {
        if !self.receive().await? {
            return Err(generic(format!(
                "{} ended before byte {}",
                self.call.location, self.left.end
            )));
        }
        Ok(match self.arrived.len() > most {
            true => self.arrived.split_to(most),
            false => std::mem::take(&mut self.arrived),
        })
    }

    /// Waits until some bytes have arrived, and returns false if the body ends first.
    async fn receive(&mut self) -> Result<bool> {
        while self.arrived.is_empty() {
            let Some(chunk) = self.chunks.try_next().await? else { return Ok(false) };
            self.pulse.beat();
            self.call.pages().stats.bytes_from_source.add(chunk.len() as u64);
            self.arrived = chunk;
        }
        Ok(true)
    }
}
