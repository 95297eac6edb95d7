//! One call for one path: its rule, and the requests that it sends.

use std::sync::Arc;
use std::time::Duration;

use object_store::path::Path;
use object_store::{Extensions, GetOptions, GetResult, Result};

use super::activity::{Activity, Keep, Start};
use super::listing::Listing;
use super::origin::Origin;
use crate::cache::Injection;
use crate::page::CacheMode;
use crate::page::cache::Pages;
use crate::page::key::Object;

pub(super) struct Call {
    pub(super) origin: Arc<Origin>,
    pub(super) location: Path,
    pub(super) name: Arc<Object>,
    pub(super) extensions: Extensions,
    pub(super) mode: CacheMode,
    pub(super) revalidate_after: Duration,
    pub(super) is_immutable: bool,
    /// It fetches whole blocks, and caches them.
    pub(super) stores: bool,
    pub(super) injection: Option<Injection>,
}

impl Call {
    pub(super) fn pages(&self) -> &Pages {
        &self.origin.pages.0
    }

    pub(super) fn activity(&self) -> Arc<Activity> {
        Activity::of(&self.origin.pages, &self.name)
    }

    pub(super) fn known(&self) -> Option<Arc<Listing>> {
        (self.mode != CacheMode::Bypass).then_some(())?;
        Listing::find(&self.origin.pages, &self.name, self.mode == CacheMode::Use)
    }

    pub(super) fn keep(&self) -> Keep {
        if self.stores { Keep::Listing } else { Keep::Nothing }
    }

    /// Sends one request, and takes note of the version that it shows.
    pub(super) async fn send(
        &self,
        (activity, start): (&Activity, Start),
        options: GetOptions,
        keep: Keep,
    ) -> Result<(GetResult, Arc<Listing>)> {
        let options = GetOptions { extensions: self.extensions.clone(), ..options };
        let refuses = |known: &Listing| options.check_preconditions(&known.meta).is_err();
        let answer = self.origin.store.get_opts(&self.location, options.clone()).await;
        let answer = answer.inspect_err(|error| activity.observe_error(error, refuses))?;
        self.origin.note_latency(start.time.elapsed());
        let listing = activity.observe(start, &answer, keep);
        Ok((answer, listing))
    }
}

pub(super) fn has_conditions(options: &GetOptions) -> bool {
    options.if_match.is_some()
        || options.if_none_match.is_some()
        || options.if_modified_since.is_some()
        || options.if_unmodified_since.is_some()
}
