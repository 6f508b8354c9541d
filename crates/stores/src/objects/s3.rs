//! An S3-compatible bucket. The endpoint and the credentials come from the usual `AWS_*` settings.

use std::collections::BTreeSet;
use std::time::Duration;

use aws_config::meta::region::RegionProviderChain;
use aws_config::profile::ProfileFileRegionProvider;
use aws_config::retry::RetryConfig;
use aws_config::timeout::TimeoutConfig;
use aws_sdk_s3::Client;
use aws_sdk_s3::error::{ProvideErrorMetadata, SdkError};
use aws_sdk_s3::types::{Delete, ObjectIdentifier};
use futures_util::{StreamExt, TryStreamExt, stream};
use tokio::sync::OnceCell;

use super::{Failures, Listing, ObjectStore, Version};
use crate::StoreError;

/// A removal holds the fence, and so delays a hold by up to this long.
const TIMEOUT: Duration = Duration::from_secs(8);
const LISTINGS_AT_ONCE: usize = 16;
/// Enough for nearly any key, without listing the many others that may start with it.
const VERSIONS_PER_LISTING: i32 = 100;

pub(super) struct Bucket {
    name: String,
    /// Empty, or ends in a slash.
    root: String,
    client: OnceCell<Client>,
}

struct Page {
    versions: Vec<Version>,
    /// The key and the version to go on from.
    next: Option<(String, Option<String>)>,
}

impl Bucket {
    pub(super) fn new(path: &str) -> Result<Self, StoreError> {
        let (name, root) = path.split_once('/').unwrap_or((path, ""));
        let root = if root.is_empty() {
            String::new()
        } else {
            format!("{}/", root.trim_end_matches('/'))
        };
        let is_plain = |c: char| c.is_ascii_alphanumeric() || "-._".contains(c);
        if name.is_empty()
            || !name.chars().all(is_plain)
            || ObjectStore::check(&format!("{root}a")).is_err()
        {
            return Err(StoreError::new("expected s3://bucket or s3://bucket/prefix"));
        }
        Ok(Self { name: name.to_owned(), root, client: OnceCell::new() })
    }

    async fn client(&self) -> &Client {
        let connect = async || {
            let region = RegionProviderChain::first_try(
                aws_config::environment::EnvironmentVariableRegionProvider::new(),
            )
            .or_else(ProfileFileRegionProvider::new())
            .or_else("us-east-1");
            let config = aws_config::from_env()
                .region(region)
                // The ledger does the retrying, outside the fence.
                .retry_config(RetryConfig::disabled())
                .timeout_config(TimeoutConfig::builder().operation_timeout(TIMEOUT).build());
            // Other servers than Amazon's seldom have a host name for each bucket.
            let is_elsewhere = ["AWS_ENDPOINT_URL", "AWS_ENDPOINT_URL_S3"]
                .iter()
                .any(|name| std::env::var_os(name).is_some());
            let config = aws_sdk_s3::config::Builder::from(&config.load().await);
            Client::from_conf(config.force_path_style(is_elsewhere).build())
        };
        self.client.get_or_init(connect).await
    }

    /// A bucket whose versioning is suspended still has its old versions.
    pub(super) async fn has_versions(&self) -> Result<bool, StoreError> {
        match self.client().await.get_bucket_versioning().bucket(&self.name).send().await {
            Ok(answer) => Ok(answer.status.is_some()),
            Err(error) if error.code() == Some("NotImplemented") => Ok(false),
            Err(error) => Err(explain(&error)),
        }
    }

    pub(super) async fn list(
        &self,
        prefix: &str,
        after: Option<&str>,
    ) -> Result<Listing, StoreError> {
        let after = after.map(|key| format!("{}{key}", self.root));
        if self.has_versions().await? {
            let Page { versions, next } =
                self.page(prefix, after.map(|key| (key, None)), 1000).await?;
            let keys: BTreeSet<_> = versions.into_iter().map(|version| version.key).collect();
            return Ok(Listing { keys: keys.into_iter().collect(), has_more: next.is_some() });
        }
        let request = self.client().await.list_objects_v2().bucket(&self.name);
        let request = request.prefix(format!("{}{prefix}", self.root)).set_start_after(after);
        let answer = request.send().await.map_err(|error| explain(&error))?;
        let keys = answer.contents().iter().filter_map(|object| self.relative(object.key()));
        Ok(Listing { keys: keys.collect(), has_more: answer.is_truncated == Some(true) })
    }

    pub(super) async fn versions(&self, keys: &[String]) -> Result<Vec<Version>, StoreError> {
        let listings: Vec<_> = keys.iter().map(|key| self.versions_of(key)).collect();
        stream::iter(listings).buffer_unordered(LISTINGS_AT_ONCE).try_concat().await
    }

    /// A key sorts before every other that starts with it.
    async fn versions_of(&self, key: &str) -> Result<Vec<Version>, StoreError> {
        let (mut own, mut from) = (Vec::new(), None);
        loop {
            let Page { versions, next } = self.page(key, from, VERSIONS_PER_LISTING).await?;
            own.extend(versions.into_iter().filter(|version| version.key == key));
            from = next.filter(|(next, _)| self.relative(Some(next)).as_deref() == Some(key));
            if from.is_none() {
                return Ok(own);
            }
        }
    }

    async fn page(
        &self,
        prefix: &str,
        from: Option<(String, Option<String>)>,
        most: i32,
    ) -> Result<Page, StoreError> {
        let (key, version) = from.unzip();
        let request = self.client().await.list_object_versions().bucket(&self.name).max_keys(most);
        let request = request.prefix(format!("{}{prefix}", self.root));
        let request = request.set_key_marker(key).set_version_id_marker(version.flatten());
        let answer = request.send().await.map_err(|error| explain(&error))?;
        let objects = answer.versions().iter().map(|one| (one.key(), one.version_id()));
        let markers = answer.delete_markers().iter().map(|one| (one.key(), one.version_id()));
        let version = |(key, id): (_, Option<&str>)| {
            Some(Version { key: self.relative(key)?, id: Some(id.unwrap_or("null").to_owned()) })
        };
        let versions = objects.chain(markers).filter_map(version).collect();
        let next = answer.next_key_marker.filter(|_| answer.is_truncated == Some(true));
        Ok(Page { versions, next: next.map(|key| (key, answer.next_version_id_marker)) })
    }

    /// The reply is 200 whatever became of each key, so only one that it lists as deleted is.
    pub(super) async fn remove(&self, versions: &[Version]) -> Result<Failures, StoreError> {
        let identify = |Version { key, id }: &Version| {
            ObjectIdentifier::builder()
                .key(format!("{}{key}", self.root))
                .set_version_id(id.clone())
                .build()
        };
        let objects = versions.iter().map(identify).collect::<Result<_, _>>();
        let delete =
            objects.and_then(|objects| Delete::builder().set_objects(Some(objects)).build());
        let delete =
            delete.map_err(|_| StoreError::new("the request could not be put together"))?;
        let request = self.client().await.delete_objects().bucket(&self.name).delete(delete);
        let answer = request.send().await.map_err(|error| explain(&error))?;

        let deleted: BTreeSet<_> =
            answer.deleted().iter().filter_map(|one| self.relative(one.key())).collect();
        let unanswered = versions.iter().filter(|version| !deleted.contains(&version.key));
        let mut failures: Failures =
            unanswered.map(|version| (version.key.clone(), answered("nothing"))).collect();
        for error in answer.errors() {
            let Some(key) = self.relative(error.key()) else { continue };
            match error.code() {
                Some("NoSuchKey" | "NoSuchVersion")
                    if failures.get(&key) == Some(&answered("nothing")) =>
                {
                    failures.remove(&key)
                }
                Some("NoSuchKey" | "NoSuchVersion") => None,
                code => failures.insert(key, answered(code.unwrap_or("with an error"))),
            };
        }
        Ok(failures)
    }

    fn relative(&self, key: Option<&str>) -> Option<String> {
        key?.strip_prefix(&self.root).map(str::to_owned)
    }
}

fn answered(code: &str) -> StoreError {
    let code: String =
        code.chars().filter(|c| c.is_ascii_alphanumeric() || *c == ' ').take(60).collect();
    StoreError(format!("the object store answered {code}"))
}

fn explain<E: ProvideErrorMetadata, R>(error: &SdkError<E, R>) -> StoreError {
    match (error, error.code()) {
        (_, Some(code)) => answered(code),
        (SdkError::TimeoutError(_), _) => {
            StoreError::new("the object store did not answer in time")
        }
        _ => {
            StoreError::new("the object store can't be reached, or there are no credentials for it")
        }
    }
}
