//! Which version of each object is current, as far as we know.

use std::sync::Arc;
use std::sync::atomic::{
    AtomicU64,
    Ordering::{Relaxed, SeqCst},
};
use std::time::{Duration, Instant};

use object_store::path::Path;
use object_store::{Attributes, Extensions, GetOptions, ObjectMeta, ObjectStore, Result};

use crate::Cache;
use crate::page::{ObjectInfo, PageCache};

const SIZE: u64 = 8 << 20;

fn unique() -> u64 {
    static NEXT: AtomicU64 = AtomicU64::new(0);
    NEXT.fetch_add(1, Relaxed)
}

#[derive(Debug)]
pub(super) struct Listing {
    pub(super) meta: ObjectMeta,
    pub(super) attributes: Attributes,
    pub(super) info: ObjectInfo,
    checked: Instant,
    /// The catalog's count of writes before the check.
    writes: u64,
}

#[derive(Debug)]
pub(super) struct Catalog {
    pub(super) store: Arc<dyn ObjectStore>,
    pub(super) pages: PageCache,
    /// Keeps stores that share a page cache apart.
    namespace: u64,
    writes: AtomicU64,
    listings: Cache<Path, Arc<Listing>>,
}

/// Forgets an object when dropped. A write that fails or is cancelled may still have happened.
pub(super) struct Change(Arc<Catalog>, Path);

impl Drop for Change {
    fn drop(&mut self) {
        self.0.writes.fetch_add(1, SeqCst);
        // This also wins over a `head` in flight, which may have seen the old version.
        if let Some(listing) = self.0.listings.remove(&self.1) {
            self.0.pages.remove(&listing.info);
        }
    }
}

impl Catalog {
    pub(super) fn new(store: Arc<dyn ObjectStore>, pages: PageCache) -> Self {
        let weigh = |path: &Path, listing: &Arc<Listing>| {
            let attributes: usize =
                listing.attributes.iter().map(|(_, value)| 128 + value.len()).sum();
            let text = 3 * path.as_ref().len() + 2 * listing.info.version().len();
            (size_of::<Listing>() + text + attributes) as u64
        };
        let listings =
            Cache::builder().name("object metadata").max_size(SIZE).weigher(weigh).build();
        Self {
            store,
            pages,
            namespace: unique(),
            writes: 0.into(),
            listings: listings.expect("the settings are constant"),
        }
    }

    pub(super) fn changing(self: &Arc<Self>, location: &Path) -> Change {
        Change(Arc::clone(self), location.clone())
    }

    /// Forgets `listing`, unless a newer one has taken its place.
    pub(super) fn forget(&self, listing: &Arc<Listing>) {
        let location = &listing.meta.location;
        // Looked at first, since even a removal that declines would cancel the next `head`.
        if self.listings.peek(location).is_some_and(|known| Arc::ptr_eq(&known, listing)) {
            self.listings.remove_if(location, |known| Arc::ptr_eq(known, listing));
        }
    }

    /// The object as it was at most `max_age` ago, and whether that is from before this call.
    pub(super) async fn look_up(
        &self,
        location: &Path,
        max_age: Duration,
        extensions: &Extensions,
    ) -> Result<(Arc<Listing>, bool)> {
        let (start, mut previous) = (Instant::now(), None);
        loop {
            let mut is_ours = false;
            let head = async {
                is_ours = true;
                self.head(location, extensions, previous.as_deref()).await
            };
            let listing = self.listings.try_get_or_insert_async(location.clone(), head).await?;
            if is_ours || listing.checked >= start || start - listing.checked < max_age {
                return Ok((listing, !is_ours));
            }
            self.forget(&listing);
            previous = Some(listing);
        }
    }

    async fn head(
        &self,
        location: &Path,
        extensions: &Extensions,
        previous: Option<&Listing>,
    ) -> Result<Arc<Listing>> {
        let (checked, writes) = (Instant::now(), self.writes.load(SeqCst));
        let options =
            GetOptions { head: true, extensions: extensions.clone(), ..GetOptions::default() };
        let answer = self.store.get_opts(location, options).await?;
        let meta = ObjectMeta { location: location.clone(), ..answer.meta };
        let info = match previous
            .filter(|previous| previous.meta == meta && previous.writes == writes)
        {
            Some(previous) => previous.info.clone(),
            None => {
                // A time alone is too coarse to tell two of our own writes apart.
                let tag = meta.e_tag.clone().unwrap_or_else(|| format!("untagged {}", unique()));
                let version = format!("{tag} {:?}", meta.last_modified);
                ObjectInfo::new(format!("store {} {location}", self.namespace), version, meta.size)
            }
        };
        Ok(Arc::new(Listing { meta, attributes: answer.attributes, info, checked, writes }))
    }
}
