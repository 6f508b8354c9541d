//! Removes many objects in one request or, if the store can't do that, one at a time.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use aws_sdk_s3::config::http::HttpRequest;
use aws_sdk_s3::error::ProvideErrorMetadata;
use aws_sdk_s3::operation::delete_objects::DeleteObjectsOutput;
use aws_sdk_s3::types::{Delete, ObjectIdentifier};
use base64::prelude::{BASE64_STANDARD, Engine};
use futures_util::{StreamExt, stream};
use md5::{Digest, Md5};

use super::{Bucket, REQUESTS_AT_ONCE, answered, explain};
use crate::objects::keys::{Failures, Upload, Version, check_for_url};
use crate::{Result, StoreError};

/// No single removal starts later than this, so that even one that times out ends while the
/// transaction that holds the fence is still alive.
const START_WITHIN: Duration = Duration::from_secs(4);
/// The statuses with which stores refuse a request or a header that they don't support.
const NOT_UNDERSTOOD: [u16; 4] = [400, 404, 405, 501];

/// What takes a request of its own.
enum Single<'a> {
    Version(&'a Version),
    Upload(&'a Upload),
}

impl Bucket {
    pub(in crate::objects) async fn remove(
        &self,
        versions: &[Version],
        uploads: &[&Upload],
    ) -> Result<Failures> {
        let began = Instant::now();
        // XML can't carry every character, so such keys count as left out of the reply.
        let is_plain = |version: &&Version| {
            !version.key.contains(|c: char| c.is_control() || "\u{fffe}\u{ffff}".contains(c))
        };
        let plain = Vec::from_iter(versions.iter().filter(is_plain).cloned());
        let answer = if plain.is_empty() { None } else { self.remove_in_bulk(&plain).await? };
        let (mut failures, omitted) = match answer {
            Some(answer) => self.read_reply(versions, &answer),
            None => (Failures::new(), versions.iter().collect()),
        };
        let singles = omitted
            .into_iter()
            .map(Single::Version)
            .chain(uploads.iter().copied().map(Single::Upload));
        let removals = Vec::from_iter(singles.map(|one| self.remove_one(one, began)));
        let outcomes = stream::iter(removals).buffer_unordered(REQUESTS_AT_ONCE);
        failures.extend(outcomes.collect::<Vec<_>>().await.into_iter().flatten());
        Ok(failures)
    }

    /// `None` if the store doesn't support bulk removal.
    async fn remove_in_bulk(&self, versions: &[Version]) -> Result<Option<DeleteObjectsOutput>> {
        let identify = |Version { key, id }: &Version| {
            ObjectIdentifier::builder().key(self.absolute(key)).set_version_id(id.clone()).build()
        };
        let malformed = |_| StoreError::new("the request could not be put together");
        let objects = versions.iter().map(identify).collect::<Result<_, _>>().map_err(malformed)?;
        let delete = Delete::builder().set_objects(Some(objects)).build().map_err(malformed)?;
        let request = self.client().await.delete_objects().bucket(&self.name).delete(delete);
        match request.customize().mutate_request(add_md5).send().await {
            Ok(answer) => Ok(Some(answer)),
            Err(error) => match error.raw_response() {
                Some(raw) if NOT_UNDERSTOOD.contains(&raw.status().as_u16()) => Ok(None),
                _ => Err(explain(&error)),
            },
        }
    }

    /// The status is 200 whatever became of each version. Returns the failures, and the versions
    /// that the reply omits.
    fn read_reply<'v>(
        &self,
        versions: &'v [Version],
        answer: &DeleteObjectsOutput,
    ) -> (Failures, Vec<&'v Version>) {
        let mut failures = Failures::new();
        let deleted =
            answer.deleted().iter().map(|one| (self.relative(one.key()), one.version_id()));
        let mut gone = BTreeSet::from_iter(deleted);
        for error in answer.errors() {
            let key = self.relative(error.key());
            if is_missing(error.code()) {
                gone.insert((key, error.version_id()));
            } else if let Some(key) = key {
                failures.insert(key, answered(error.code().unwrap_or("with an error")));
            }
        }
        let is_answered = |Version { key, id }: &Version| {
            failures.contains_key(key) || gone.contains(&(Some(key.clone()), id.as_deref()))
        };
        let unanswered = versions.iter().filter(|version| !is_answered(version)).collect();
        (failures, unanswered)
    }

    /// Returns the key and the cause if it fails.
    async fn remove_one(&self, single: Single<'_>, began: Instant) -> Option<(String, StoreError)> {
        let (Single::Version(Version { key, .. }) | Single::Upload(Upload { key, .. })) = single;
        if began.elapsed() > START_WITHIN {
            let cause = "the object store is slow, so this waits its turn";
            return Some((key.clone(), StoreError::new(cause)));
        } else if let Err(refusal) = check_for_url(key) {
            return Some((key.clone(), refusal));
        }
        let (client, absolute) = (self.client().await, self.absolute(key));
        let (is_missing, cause) = match single {
            Single::Version(Version { id, .. }) => {
                let request = client.delete_object().bucket(&self.name).key(absolute);
                let error = request.set_version_id(id.clone()).send().await.err()?;
                (is_missing(error.code()), explain(&error))
            }
            Single::Upload(Upload { id, .. }) => {
                let request = client.abort_multipart_upload().bucket(&self.name).key(absolute);
                let error = request.upload_id(id).send().await.err()?;
                (is_missing(error.code()), explain(&error))
            }
        };
        (!is_missing).then(|| (key.clone(), cause))
    }
}

fn is_missing(code: Option<&str>) -> bool {
    matches!(code, Some("NoSuchKey" | "NoSuchVersion" | "NoSuchUpload"))
}

/// Older stores require `Content-MD5`, and the SDK sends only a CRC.
fn add_md5(request: &mut HttpRequest) {
    let digest = Md5::digest(request.body().bytes().unwrap_or_default());
    request.headers_mut().insert("content-md5", BASE64_STANDARD.encode(digest));
}
