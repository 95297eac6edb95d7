//! Beginning a read: settling on one version, with one request at most in the usual case.

use std::ops::Range;
use std::sync::Arc;

use futures_util::stream::{self, StreamExt};
use object_store::{GetOptions, GetRange, GetResult, GetResultPayload, Result};
use tokio::time::Instant;

use super::activity::Activity;
use super::call::{Call, has_conditions};
use super::cursor::Cursor;
use super::download::{Download, resolve};
use super::failure::{QUICK, is_verdict};
use super::listing::Listing;
use super::supply::{Demand, Source};
use crate::page::CacheMode;
use crate::page::key::PageRef;

pub(super) async fn get(call: Arc<Call>, options: GetOptions) -> Result<GetResult> {
    let cursor = open(&call, &options).await?;
    let (listing, range) = (Arc::clone(&cursor.listing), cursor.left.clone());
    let pieces = stream::try_unfold(cursor, |mut cursor| async move {
        Ok(cursor.next().await?.map(|piece| (piece.detach(0..piece.bytes.len()), cursor)))
    });
    Ok(result(&listing, range, GetResultPayload::Stream(pieces.boxed())))
}

pub(super) async fn head(call: Arc<Call>, options: GetOptions) -> Result<GetResult> {
    if let Some(known) = call.is_immutable.then(|| call.known()).flatten()
        && is_trusted(&call, &known, &options)
        && let Ok(range) = resolve(&options.range, known.meta.size)
    {
        return Ok(result(&known, range, GetResultPayload::Stream(stream::empty().boxed())));
    }
    let activity = call.activity();
    Ok(call.send((&activity, activity.start()), options, call.keep()).await?.0)
}

fn result(listing: &Listing, range: Range<u64>, payload: GetResultPayload) -> GetResult {
    let Listing { meta, attributes, extensions, .. } = listing;
    let (meta, attributes, extensions) = (meta.clone(), attributes.clone(), extensions.clone());
    GetResult { payload, meta, range, attributes, extensions }
}

/// Whether `known` may answer `options` without the origin being asked.
fn is_trusted(call: &Call, known: &Listing, options: &GetOptions) -> bool {
    match has_conditions(options) {
        true => call.is_immutable && options.check_preconditions(&known.meta).is_ok(),
        false => known.checked.elapsed() < call.revalidate_after,
    }
}

pub(super) async fn open(call: &Arc<Call>, options: &GetOptions) -> Result<Cursor> {
    let (known, is_whole) = (call.known(), options.range.is_none());
    let trusted = known.as_deref().filter(|known| is_trusted(call, known, options));
    let mut has_head_failed = false;
    if let Some(known) = &known
        && let Ok(range) = resolve(&options.range, known.meta.size)
    {
        let mut cursor = Cursor::new(Arc::clone(call), Arc::clone(known), range.clone(), is_whole);
        let began = Instant::now();
        let checked = match cursor.begin() {
            None if trusted.is_some() => return Ok(cursor),
            None if call.origin.refuses_head() => Ok(None),
            None => {
                let (activity, head) =
                    (cursor.activity(), GetOptions { head: true, range: None, ..options.clone() });
                let answer = call.send((&activity, activity.start()), head, call.keep()).await;
                has_head_failed = answer.is_err();
                answer.map(|(_, listing)| Some((None, listing)))
            }
            // With nothing to save, the request below is better: it suits any version.
            Some(missing)
                if missing.start <= range.start
                    && range.end <= missing.end
                    && !is_suffix(options) =>
            {
                Ok(None)
            }
            Some(missing) => {
                let (activity, missing) = (cursor.activity(), Some(missing.into()));
                let answer = request(call, &activity, missing, trusted, options).await;
                answer.map(|(source, listing)| Some((Some(source), listing)))
            }
        };
        match checked {
            Ok(Some((source, listing))) if known.describes(&listing.meta) => {
                (cursor.source, cursor.listing) = (source, listing);
                return Ok(cursor);
            }
            Err(error) if is_verdict(&error) || began.elapsed() >= QUICK => return Err(error),
            // The object has changed, or the origin refuses `head` or ranges.
            _ => {}
        }
    }

    let (activity, range) =
        (call.activity(), options.range.clone().map(|range| in_blocks(call, range)));
    let now = trusted.and_then(|_| Listing::find(&call.origin.pages, &call.name, false));
    let trusted = now.as_deref().filter(|now| is_trusted(call, now, options));
    let (source, listing) = request(call, &activity, range, trusted, options).await?;
    if has_head_failed {
        call.origin.note_head_refused();
    }
    let range = resolve(&options.range, listing.meta.size)?;
    if call.mode == CacheMode::Use && !call.stores {
        let pages = call.pages();
        let bytes = pages.block_size.min(listing.meta.size);
        pages
            .blocks
            .internals()
            .forgo(&PageRef(&listing.object, range.start / pages.block_size), bytes);
    }
    let mut cursor = Cursor::new(Arc::clone(call), listing, range, is_whole);
    cursor.source = Some(source);
    cursor.activity();
    Ok(cursor)
}

fn is_suffix(options: &GetOptions) -> bool {
    matches!(options.range, Some(GetRange::Suffix(_)))
}

/// Waits for the answer to a request for `range`, but not for its body.
async fn request(
    call: &Arc<Call>,
    activity: &Arc<Activity>,
    range: Option<GetRange>,
    trusted: Option<&Listing>,
    options: &GetOptions,
) -> Result<(Source, Arc<Listing>)> {
    let demand = Demand { call, activity, range, trusted };
    let first = if has_conditions(options) { demand.alone(options) } else { demand.shared(&[]) };
    let answer = |download: Arc<Download>| async move { download.answer().await };
    let (source, answer) = demand.wait(first, answer).await?;
    Ok((source, Arc::clone(&answer.listing)))
}

/// A range that takes in the whole blocks around `range`, whatever the object's size.
fn in_blocks(call: &Call, range: GetRange) -> GetRange {
    let size = call.pages().block_size;
    match range {
        _ if !call.stores || range.is_valid().is_err() => range,
        GetRange::Bounded(Range { start, end }) => {
            (start - start % size..end.checked_next_multiple_of(size).unwrap_or(end)).into()
        }
        GetRange::Offset(start) => GetRange::Offset(start - start % size),
        GetRange::Suffix(0) => range,
        GetRange::Suffix(bytes) => GetRange::Suffix(bytes.saturating_add(size - 1)),
    }
}
