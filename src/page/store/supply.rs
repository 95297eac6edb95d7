//! Choosing the request that brings a read its bytes: another read's, or its own.
//!
//! Sharing must never leave a read worse off than it would be alone. So a read joins a request only
//! if that has lately shown life and is about to bring all that it needs. If the request then falls
//! silent, the read sends another, and takes whichever answers first.

use std::sync::Arc;
use std::time::Duration;

use futures_util::stream::{FuturesUnordered, StreamExt};
use object_store::{GetOptions, GetRange, Result};
use tokio::time::Instant;

use super::activity::Activity;
use super::call::Call;
use super::download::{Download, Outcome};
use super::failure::QUICK;
use super::listing::Listing;
use crate::sync::timeout;

/// A request is joined if it has been silent for less than this and twice the usual latency.
const SILENCE_TO_JOIN: Duration = Duration::from_millis(50);
/// It is doubted after this and four times the usual latency, and the next after twice as long.
const PATIENCE: Duration = Duration::from_millis(250);
const MOST_BLOCKS_AHEAD: u64 = 2;

pub(super) struct Source {
    pub(super) download: Arc<Download>,
    pub(super) is_own: bool,
}

/// What one read is missing.
pub(super) struct Demand<'a> {
    pub(super) call: &'a Arc<Call>,
    pub(super) activity: &'a Arc<Activity>,
    pub(super) range: Option<GetRange>,
    /// The version that it may be given without asking the origin.
    pub(super) trusted: Option<&'a Listing>,
}

impl Demand<'_> {
    /// A request that is not shared, with the conditions of `options`.
    pub(super) fn alone(&self, options: &GetOptions) -> Source {
        let options = GetOptions { range: self.range.clone(), head: false, ..options.clone() };
        Source { download: Download::new(self.call, self.activity, options), is_own: true }
    }

    /// A request to join, other than those `doubted`, or else a new one that others may join.
    pub(super) fn shared(&self, doubted: &[Arc<Download>]) -> Source {
        if !self.call.stores {
            return self.alone(&GetOptions::default());
        }
        let is_new = |download: &Arc<Download>| !doubted.iter().any(|it| Arc::ptr_eq(it, download));
        loop {
            let (others, shared) = self.activity.downloads();
            if let Some(download) = others.into_iter().find(|it| is_new(it) && self.can_join(it)) {
                return Source { download, is_own: false };
            }
            let own = self.alone(&GetOptions::default());
            if self.activity.share(&own.download, shared) {
                return own;
            }
        }
    }

    fn can_join(&self, download: &Download) -> bool {
        let is_current = match download.answer_so_far() {
            Some(Ok(answer)) => self.trusted.is_some_and(|it| it.describes(&answer.listing.meta)),
            _ => {
                !self.activity.has_news_since(download.start)
                    && download.start.time.elapsed() < self.call.revalidate_after
            }
        };
        is_current
            && download.silence() < SILENCE_TO_JOIN + 2 * self.call.origin.latency()
            && download
                .is_about_to_bring(&self.range, MOST_BLOCKS_AHEAD * self.call.pages().block_size)
    }

    /// Waits for `step` of the `first` request or of a later one, and returns the one that did it.
    pub(super) async fn wait<T, F: Future<Output = Outcome<T>>>(
        &self,
        first: Source,
        step: impl Fn(Arc<Download>) -> F,
    ) -> Result<(Source, T)> {
        let (began, mut patience) = (Instant::now(), PATIENCE + 4 * self.call.origin.latency());
        let (mut attempts, mut tried) = (FuturesUnordered::new(), Vec::new());
        let (mut next, mut has_own) = (Some(first), false);
        loop {
            if let Some(source) = next.take() {
                has_own |= source.is_own;
                tried.push(Arc::clone(&source.download));
                let step = step(Arc::clone(&source.download));
                attempts.push(async move { (step.await, source) });
            }
            let beats = || tried.iter().map(|download| download.beats()).sum::<u64>();
            let before = beats();
            let ended = if has_own {
                attempts.next().await
            } else {
                timeout(patience, attempts.next()).await.flatten()
            };
            match ended {
                Some((Ok(done), source)) => return Ok((source, done)),
                // Trying again would double the time that a slow failure takes.
                Some((Err(failure), source)) if source.is_own || began.elapsed() >= QUICK => {
                    return Err(failure.error());
                }
                Some(_) => next = (!has_own).then(|| self.alone(&GetOptions::default())),
                None if beats() == before => {
                    (next, patience) = (Some(self.shared(&tried)), patience * 2)
                }
                None => {}
            }
        }
    }
}
