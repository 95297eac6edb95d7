//! Any `ObjectStore`, behind the page cache.

mod catalog;
mod read;
mod upload;

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use futures_util::stream::{BoxStream, StreamExt};
use object_store::path::Path;
use object_store::{
    CopyOptions, GetOptions, GetResult, ListResult, MultipartUpload, ObjectMeta, ObjectStore,
    PutMultipartOptions, PutOptions, PutPayload, PutResult, RenameOptions, Result,
};

use self::catalog::Catalog;
use super::{PageCache, ReaderOptions};

/// An [`ObjectStore`] that serves reads of another from a [`PageCache`].
///
/// A put, delete, copy or rename through this wrapper or a clone of it is seen by every read that
/// starts afterwards. A change made any other way is seen within
/// [`revalidate_after`](Self::revalidate_after), or sooner if a block has to be fetched. One read
/// never mixes two versions: it starts again on the new one, or fails with `Precondition` if its
/// stream has begun. That needs a store that has ETags or modification times.
///
/// The trait is that of `object_store` 0.14.
///
/// `head`, listings and reads of a named version always go to the store.
///
/// ```
/// use bellows_cache::page::{CachedStore, PageCache};
/// use object_store::{ObjectStoreExt, memory::InMemory};
///
/// let pages = PageCache::builder().max_size(1 << 30).build()?;
/// let store = CachedStore::new(InMemory::new(), &pages);
/// # futures_executor::block_on(async {
/// store.put(&"greeting".into(), "hello".into()).await?;
/// assert_eq!(store.get_range(&"greeting".into(), 1..3).await?, "el");
/// # Ok::<(), object_store::Error>(()) })?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Clone, Debug)]
pub struct CachedStore {
    catalog: Arc<Catalog>,
    revalidate_after: Duration,
    options: ReaderOptions,
}

impl CachedStore {
    /// Wraps `store`. It also remembers up to 8 MiB of objects' metadata, outside the page cache.
    pub fn new(store: impl ObjectStore, pages: &PageCache) -> Self {
        let catalog = Arc::new(Catalog::new(Arc::new(store), pages.clone()));
        Self { catalog, revalidate_after: Duration::from_secs(5), options: ReaderOptions::new() }
    }

    /// How long an object's version is trusted before a `head` request checks it. The default is
    /// 5 s. Zero checks on every read, and `Duration::MAX` suits objects that never change.
    #[must_use]
    pub fn revalidate_after(self, revalidate_after: Duration) -> Self {
        Self { revalidate_after, ..self }
    }

    /// How reads through this handle use the cache. A passive clone, say, shares all its blocks.
    #[must_use]
    pub fn reader_options(self, options: ReaderOptions) -> Self {
        Self { options, ..self }
    }

    fn store(&self) -> &dyn ObjectStore {
        &*self.catalog.store
    }
}

impl fmt::Display for CachedStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "CachedStore({})", self.store())
    }
}

#[async_trait]
impl ObjectStore for CachedStore {
    async fn get_opts(&self, location: &Path, options: GetOptions) -> Result<GetResult> {
        if options.head || options.version.is_some() {
            return self.store().get_opts(location, options).await;
        }
        self.read(location, options).await
    }

    async fn put_opts(
        &self,
        location: &Path,
        payload: PutPayload,
        options: PutOptions,
    ) -> Result<PutResult> {
        let _change = self.catalog.changing(location);
        self.store().put_opts(location, payload, options).await
    }

    async fn put_multipart_opts(
        &self,
        location: &Path,
        options: PutMultipartOptions,
    ) -> Result<Box<dyn MultipartUpload>> {
        let upload = self.store().put_multipart_opts(location, options).await?;
        Ok(Box::new(upload::Upload {
            upload,
            catalog: self.catalog.clone(),
            location: location.clone(),
        }))
    }

    fn delete_stream(
        &self,
        locations: BoxStream<'static, Result<Path>>,
    ) -> BoxStream<'static, Result<Path>> {
        // A failed delete does not say which path it was, so each is held until it is reported.
        let open = Arc::new(parking_lot::Mutex::new(std::collections::HashMap::new()));
        let (catalog, begun) = (Arc::clone(&self.catalog), Arc::clone(&open));
        let locations = locations.inspect(move |location| {
            if let Ok(location) = location {
                let _earlier = begun.lock().insert(location.clone(), catalog.changing(location));
            }
        });
        let catalog = Arc::clone(&self.catalog);
        let finish = move |deleted: &Result<Path>| {
            if let Ok(location) = deleted {
                let change = open.lock().remove(location);
                drop(change.unwrap_or_else(|| catalog.changing(location)));
            }
        };
        self.store().delete_stream(locations.boxed()).inspect(finish).boxed()
    }

    async fn copy_opts(&self, from: &Path, to: &Path, options: CopyOptions) -> Result<()> {
        let _change = self.catalog.changing(to);
        self.store().copy_opts(from, to, options).await
    }

    async fn rename_opts(&self, from: &Path, to: &Path, options: RenameOptions) -> Result<()> {
        let _changes = [from, to].map(|location| self.catalog.changing(location));
        self.store().rename_opts(from, to, options).await
    }

    fn list(&self, prefix: Option<&Path>) -> BoxStream<'static, Result<ObjectMeta>> {
        self.store().list(prefix)
    }

    fn list_with_offset(
        &self,
        prefix: Option<&Path>,
        offset: &Path,
    ) -> BoxStream<'static, Result<ObjectMeta>> {
        self.store().list_with_offset(prefix, offset)
    }

    async fn list_with_delimiter(&self, prefix: Option<&Path>) -> Result<ListResult> {
        self.store().list_with_delimiter(prefix).await
    }
}
