//! One page of each kind of listing. Keys are asked for URL-encoded, since XML can't carry every character.

use aws_sdk_s3::config::http::HttpResponse;
use aws_sdk_s3::error::ProvideErrorMetadata;
use aws_sdk_s3::types::EncodingType;
use percent_encoding::percent_decode_str;

use super::{Bucket, explain};
use crate::objects::keys::{Upload, Version};
use crate::{Result, StoreError};

/// A continuation token, or the key and the version or upload to go on from.
pub(super) type Marker = (String, Option<String>);

pub(super) struct Page<Item> {
    pub(super) items: Vec<Item>,
    is_last: bool,
    next: Option<Marker>,
}

impl<Item> Page<Item> {
    /// `None` after the last page. An empty page need not be that, so a listing ends only when the store says so.
    pub(super) fn marker(&self, from: &Option<Marker>) -> Result<Option<Marker>> {
        match self.next.clone().filter(|next| !next.0.is_empty() && Some(next) != from.as_ref()) {
            _ if self.is_last => Ok(None),
            None => Err(faulty("may be partial, and doesn't say how to go on")),
            next => Ok(next),
        }
    }
}

impl Bucket {
    pub(super) async fn objects_page(
        &self,
        prefix: &str,
        from: Option<Marker>,
        most: i32,
    ) -> Result<Page<Version>> {
        let request = self.client().await.list_objects_v2().bucket(&self.name).max_keys(most);
        let request = request.prefix(self.absolute(prefix)).encoding_type(EncodingType::Url);
        let request = request.set_continuation_token(from.map(|(token, _)| token));
        let answer = request.send().await.map_err(|error| explain(&error))?;
        let listed = |key| self.listed(prefix, decoded(key, answer.encoding_type())?, None);
        Ok(Page {
            items: answer.contents().iter().map(|one| listed(one.key())).collect::<Result<_>>()?,
            is_last: answer.is_truncated == Some(false),
            next: answer.next_continuation_token.clone().map(|token| (token, None)),
        })
    }

    pub(super) async fn versions_page(
        &self,
        prefix: &str,
        from: Option<Marker>,
        most: i32,
    ) -> Result<Page<Version>> {
        let (key, version) = from.unzip();
        let request = self.client().await.list_object_versions().bucket(&self.name).max_keys(most);
        let request = request.prefix(self.absolute(prefix)).encoding_type(EncodingType::Url);
        let request = request.set_key_marker(key).set_version_id_marker(version.flatten());
        let answer = request.send().await.map_err(|error| explain(&error))?;
        let objects = answer.versions().iter().map(|one| (one.key(), one.version_id()));
        let markers = answer.delete_markers().iter().map(|one| (one.key(), one.version_id()));
        let version = |(key, id): (_, Option<&str>)| {
            self.listed(prefix, decoded(key, answer.encoding_type())?, id.or(Some("null")))
        };
        Ok(Page {
            items: objects.chain(markers).map(version).collect::<Result<_>>()?,
            is_last: answer.is_truncated == Some(false),
            next: Some((
                decoded(answer.next_key_marker(), answer.encoding_type())?,
                answer.next_version_id_marker.clone(),
            )),
        })
    }

    /// Of one key or else of the whole bucket, less those outside the root. A store that has no such listing has no such uploads.
    pub(super) async fn uploads_page(
        &self,
        of: Option<&str>,
        from: Option<Marker>,
    ) -> Result<Page<Upload>> {
        let (key, upload) = from.unzip();
        let request = self
            .client()
            .await
            .list_multipart_uploads()
            .prefix(of.map(|key| self.absolute(key)).unwrap_or_default())
            .bucket(&self.name)
            .encoding_type(EncodingType::Url);
        let answer =
            match request.set_key_marker(key).set_upload_id_marker(upload.flatten()).send().await {
                Err(error)
                    if error.code() == Some("NotImplemented")
                        || error.raw_response().is_some_and(lists_objects) =>
                {
                    return Ok(Page { items: Vec::new(), is_last: true, next: None });
                }
                answer => answer.map_err(|error| {
                    StoreError(format!("{}, when asked for unfinished uploads", explain(&error)))
                })?,
            };
        let mut items = Vec::new();
        for upload in answer.uploads() {
            let key = self.relative(Some(&decoded(upload.key(), answer.encoding_type())?));
            items.extend(key.zip(upload.upload_id.clone()).map(|(key, id)| Upload { key, id }));
        }
        let next = (
            decoded(answer.next_key_marker(), answer.encoding_type())?,
            answer.next_upload_id_marker.clone(),
        );
        Ok(Page { items, is_last: answer.is_truncated == Some(false), next: Some(next) })
    }

    fn listed(&self, prefix: &str, key: String, id: Option<&str>) -> Result<Version> {
        let key = self.relative(Some(&key)).filter(|key| key.starts_with(prefix));
        let key = key.ok_or_else(|| faulty("has a key that was not asked for"))?;
        Ok(Version { key, id: id.map(str::to_owned) })
    }
}

/// That is how a store answers which doesn't know that the request is for uploads.
fn lists_objects(response: &HttpResponse) -> bool {
    response
        .body()
        .bytes()
        .is_some_and(|body| String::from_utf8_lossy(body).contains("<ListBucketResult"))
}

/// A store that ignores the request for an encoding doesn't name one in its answer.
fn decoded(key: Option<&str>, encoding: Option<&EncodingType>) -> Result<String> {
    let key = key.unwrap_or_default();
    if encoding != Some(&EncodingType::Url) {
        return Ok(key.to_owned());
    }
    let spaced = key.replace('+', " ");
    percent_decode_str(&spaced)
        .decode_utf8()
        .map(String::from)
        .map_err(|_| faulty("has a key that is no UTF-8"))
}

pub(super) fn faulty(fault: &str) -> StoreError {
    StoreError(format!("the object store's listing {fault}"))
}
