//! Conditional requests, in the order of RFC 9110, section 13.2.2.

use std::time::SystemTime;

use axum::http::header::IF_RANGE;
use axum::http::{HeaderMap, StatusCode};
use headers::{
    ETag, HeaderMapExt, IfMatch, IfModifiedSince, IfNoneMatch, IfRange, IfUnmodifiedSince,
    LastModified,
};

/// What tells one version of a file from another.
pub struct Validators {
    pub tag: Option<ETag>,
    pub modified: SystemTime,
}

impl Validators {
    pub fn headers(&self) -> HeaderMap {
        let mut headers = HeaderMap::new();
        self.tag.iter().for_each(|tag| headers.typed_insert(tag.clone()));
        headers.typed_insert(LastModified::from(self.modified));
        headers
    }

    /// The status to answer with in place of the file, if a condition of `request` fails.
    pub fn refusal(&self, request: &HeaderMap) -> Option<StatusCode> {
        let tag = self.tag.as_ref();
        let is_expected = match request.typed_get::<IfMatch>() {
            Some(wanted) => {
                wanted.is_any() || tag.is_some_and(|tag| wanted.precondition_passes(tag))
            }
            None => request
                .typed_get::<IfUnmodifiedSince>()
                .is_none_or(|it| it.precondition_passes(self.modified)),
        };
        let is_news = match request.typed_get::<IfNoneMatch>() {
            Some(known) => {
                known != IfNoneMatch::any() && tag.is_none_or(|tag| known.precondition_passes(tag))
            }
            None => request
                .typed_get::<IfModifiedSince>()
                .is_none_or(|it| it.is_modified(self.modified)),
        };
        match (is_expected, is_news) {
            (false, _) => Some(StatusCode::PRECONDITION_FAILED),
            (true, false) => Some(StatusCode::NOT_MODIFIED),
            (true, true) => None,
        }
    }

    /// Whether the client's other parts are of this version, so that it may be sent a range.
    pub fn allows_range(&self, request: &HeaderMap) -> bool {
        // A date must match exactly.
        let is_current = |held: IfRange| {
            held == IfRange::date(self.modified) || !held.is_modified(self.tag.as_ref(), None)
        };
        !request.contains_key(IF_RANGE) || request.typed_get().is_some_and(is_current)
    }
}
