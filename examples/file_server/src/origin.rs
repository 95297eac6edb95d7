//! The directory or the bucket.

use std::error::Error;
use std::io;
use std::ops::Range;
use std::sync::Arc;

use bellows_cache::page::{CachedStore, FileSource, PageCache, Reader, ReaderOptions};
use bytes::Bytes;
use cap_std::fs::Dir;
use futures_util::stream::{self, BoxStream, StreamExt, TryStreamExt};
use object_store::aws::AmazonS3Builder;
use object_store::{GetOptions, ObjectMeta, ObjectStore, ObjectStoreExt};
use tokio::task::spawn_blocking;

pub enum Origin {
    /// A `Dir` opens nothing outside itself, whether by `..`, an absolute path or a symbolic link.
    Directory(Arc<Dir>, PageCache),
    Bucket(CachedStore),
}

/// One version of one file.
pub enum Opened {
    File(Reader, u64),
    Object(CachedStore, ObjectMeta),
}

impl Origin {
    pub fn new(root: &str, pages: PageCache) -> Result<Self, Box<dyn Error>> {
        if let Some(bucket) = root.strip_prefix("s3://") {
            #[allow(
                deprecated,
                reason = "ring has no post-quantum key exchange, but builds far faster"
            )]
            let _ = rustls::crypto::ring::default_provider().install_default();
            let store = AmazonS3Builder::from_env().with_bucket_name(bucket).build()?;
            return Ok(Self::Bucket(CachedStore::new(store, &pages)));
        }
        let directory = Dir::open_ambient_dir(root, cap_std::ambient_authority());
        Ok(Self::Directory(Arc::new(directory.map_err(|error| format!("{root}: {error}"))?), pages))
    }

    pub async fn open(&self, path: String) -> io::Result<Opened> {
        match self {
            Self::Directory(directory, pages) => {
                let (directory, pages) = (Arc::clone(directory), pages.clone());
                let open = move || {
                    if !directory.metadata(&path).is_ok_and(|status| status.is_file()) {
                        return Err(io::ErrorKind::NotFound.into());
                    }
                    let source = FileSource::from_file(directory.open(&path)?.into_std())?;
                    Ok(Opened::File(
                        pages.reader(source, ReaderOptions::new())?,
                        pages.block_size(),
                    ))
                };
                spawn_blocking(open).await?
            }
            Self::Bucket(store) => {
                let path =
                    object_store::path::Path::parse(path).map_err(|_| io::ErrorKind::NotFound)?;
                Ok(Opened::Object(store.clone(), store.head(&path).await?))
            }
        }
    }
}

impl Opened {
    pub fn size(&self) -> u64 {
        match self {
            Self::File(reader, _) => reader.info().size(),
            Self::Object(_, meta) => meta.size,
        }
    }

    /// The bytes of `range`, read only as fast as the client takes them.
    pub fn stream(self, range: Range<u64>) -> BoxStream<'static, io::Result<Bytes>> {
        match self {
            _ if range.is_empty() => stream::empty().boxed(),
            Self::File(reader, block_size) => {
                let read = move |block: u64| {
                    let part = (block * block_size).max(range.start)
                        ..((block + 1) * block_size).min(range.end);
                    let reader = reader.clone();
                    async move { spawn_blocking(move || reader.read_bytes(part)).await? }
                };
                stream::iter(range.start / block_size..range.end.div_ceil(block_size))
                    .then(read)
                    .boxed()
            }
            Self::Object(store, meta) => {
                let options = GetOptions {
                    range: Some(range.into()),
                    if_match: meta.e_tag,
                    ..Default::default()
                };
                let answer =
                    stream::once(async move { store.get_opts(&meta.location, options).await });
                answer.map_ok(|answer| answer.into_stream()).try_flatten().err_into().boxed()
            }
        }
    }
}
