//! A multipart upload that invalidates its object when it completes.

use std::sync::Arc;

use async_trait::async_trait;
use object_store::path::Path;
use object_store::{MultipartUpload, PutPayload, PutResult, Result, UploadPart};

use super::catalog::Catalog;

#[derive(Debug)]
pub(super) struct Upload {
    pub(super) upload: Box<dyn MultipartUpload>,
    pub(super) catalog: Arc<Catalog>,
    pub(super) location: Path,
}

#[async_trait]
impl MultipartUpload for Upload {
    fn put_part(&mut self, data: PutPayload) -> UploadPart {
        self.upload.put_part(data)
    }

    async fn complete(&mut self) -> Result<PutResult> {
        let _change = self.catalog.changing(&self.location);
        self.upload.complete().await
    }

    async fn abort(&mut self) -> Result<()> {
        self.upload.abort().await
    }
}
