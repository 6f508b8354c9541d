//! An object's contents, a part at a time.

use std::io::Read;

use aws_sdk_s3::primitives::ByteStream;

use crate::{Result, StoreError};

const PART_BYTES: u64 = 256 * 1024;

pub struct Download {
    pub(super) body: Body,
    pub(super) size: Option<u64>,
}

pub(super) enum Body {
    S3(ByteStream),
    File(cap_std::fs::File),
}

impl Download {
    /// The size in bytes, if the store reported it.
    pub fn size(&self) -> Option<u64> {
        self.size
    }

    /// `None` at the end.
    pub async fn next_part(&mut self) -> Result<Option<Vec<u8>>> {
        let broke_off = || StoreError::new("the object store broke off in the middle of an object");
        match &mut self.body {
            Body::S3(stream) => {
                Ok(stream.try_next().await.map_err(|_| broke_off())?.map(Vec::from))
            }
            Body::File(file) => {
                let mut part = Vec::new();
                file.take(PART_BYTES).read_to_end(&mut part).map_err(|_| broke_off())?;
                Ok(Some(part).filter(|part| !part.is_empty()))
            }
        }
    }
}
