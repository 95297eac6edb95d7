//! `get_opts` through the page cache.

use std::io::{self, Write};
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::stream::{self, StreamExt, TryStreamExt};
use object_store::path::Path;
use object_store::{Error, Extensions, GetOptions, GetResult, GetResultPayload, Result};

use super::CachedStore;
use super::catalog::{Catalog, Listing};
use crate::page::{AsyncReader, AsyncSource, ObjectInfo, SourceChanged};

/// A stream reads this much at a time, the first of it before `get_opts` returns.
const STRIDE: u64 = 16 << 20;
/// Reads of an object that keeps changing give up after this many tries.
const TRIES: usize = 3;

struct ObjectSource {
    catalog: Arc<Catalog>,
    listing: Arc<Listing>,
    extensions: Extensions,
}

impl ObjectSource {
    async fn get(&self, range: Range<u64>, out: &mut (dyn Write + Send)) -> Result<()> {
        let known = &self.listing.meta;
        let options = GetOptions {
            range: Some(range.clone().into()),
            // A weak tag never matches, so that is left to the check below.
            if_match: known.e_tag.clone().filter(|tag| !tag.starts_with("W/")),
            extensions: self.extensions.clone(),
            ..GetOptions::default()
        };
        let answer = self.catalog.store.get_opts(&known.location, options).await?;
        // Not every store honours preconditions.
        let now = &answer.meta;
        let same = (&now.e_tag, now.size) == (&known.e_tag, known.size)
            && (now.e_tag.is_some() || now.last_modified == known.last_modified);
        if !same {
            return Err(Error::Precondition {
                path: known.location.to_string(),
                source: SourceChanged.into(),
            });
        }
        if answer.range != range {
            return Err(generic(format!("asked for bytes {range:?}, and got {:?}", answer.range)));
        }
        let mut body = answer.into_stream();
        while let Some(chunk) = body.try_next().await? {
            out.write_all(&chunk).map_err(generic)?;
        }
        Ok(())
    }
}

impl AsyncSource for ObjectSource {
    fn info(&self) -> &ObjectInfo {
        &self.listing.info
    }

    async fn fetch(&self, range: Range<u64>, out: &mut (dyn Write + Send)) -> io::Result<()> {
        // Whatever went wrong, the listing may be why.
        let outcome =
            self.get(range, out).await.inspect_err(|_| self.catalog.forget(&self.listing));
        outcome.map_err(io::Error::other)
    }
}

fn generic(cause: impl Into<Box<dyn std::error::Error + Send + Sync>>) -> Error {
    Error::Generic { store: "CachedStore", source: cause.into() }
}

/// Reads the next stride of `range`, and takes it off.
async fn stride(reader: &AsyncReader<ObjectSource>, range: &mut Range<u64>) -> Result<Vec<Bytes>> {
    let end = range.end.min(reader.block_end(range.start.saturating_add(STRIDE - 1)));
    let mut pieces = Vec::new();
    let outcome = reader.visit(range.start..end, |piece| pieces.push(piece)).await;
    outcome.map_err(|error| error.downcast::<Error>().unwrap_or_else(generic))?;
    range.start = end;
    Ok(pieces)
}

impl CachedStore {
    pub(super) async fn read(&self, location: &Path, options: GetOptions) -> Result<GetResult> {
        let mut tries = 0;
        loop {
            tries += 1;
            let (listing, is_remembered) =
                self.catalog.look_up(location, self.revalidate_after, &options.extensions).await?;
            // The caller may know of a newer version than we do, so only the store can refuse.
            let mut may_be_stale = is_remembered;
            let outcome = match options.check_preconditions(&listing.meta) {
                Ok(()) => self.read_version(&listing, &options).await.inspect_err(|error| {
                    may_be_stale |= matches!(error, Error::Precondition { .. });
                }),
                Err(refusal) => Err(refusal),
            };
            if outcome.is_ok() || !may_be_stale || tries == TRIES {
                return outcome;
            }
            self.catalog.forget(&listing);
        }
    }

    async fn read_version(
        &self,
        listing: &Arc<Listing>,
        options: &GetOptions,
    ) -> Result<GetResult> {
        let (meta, attributes) = (listing.meta.clone(), listing.attributes.clone());
        let range = match &options.range {
            Some(range) => range.as_range(meta.size).map_err(generic)?,
            None => 0..meta.size,
        };
        let (catalog, listing) = (Arc::clone(&self.catalog), Arc::clone(listing));
        let source = ObjectSource { catalog, listing, extensions: options.extensions.clone() };
        let reader = self.catalog.pages.async_reader(source, self.options).map_err(generic)?;
        let mut rest = range.clone();
        let first = stride(&reader, &mut rest).await?;
        let later = stream::try_unfold((reader, rest), |(reader, mut rest)| async move {
            let pieces = stride(&reader, &mut rest).await?;
            Ok::<_, Error>((!pieces.is_empty()).then_some((pieces, (reader, rest))))
        });
        let pieces = stream::iter([Ok(first)]).chain(later);
        let pieces = pieces.map_ok(|pieces| stream::iter(pieces).map(Ok)).try_flatten();
        let payload = GetResultPayload::Stream(pieces.boxed());
        Ok(GetResult { payload, meta, range, attributes, extensions: Extensions::default() })
    }
}
