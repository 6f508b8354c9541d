//! An S3-compatible bucket. The endpoint and the credentials come from the usual `AWS_*` settings.

mod listing;
mod pages;
mod removal;

use std::time::Duration;

use aws_config::environment::EnvironmentVariableRegionProvider;
use aws_config::meta::region::RegionProviderChain;
use aws_config::profile::ProfileFileRegionProvider;
use aws_config::retry::RetryConfig;
use aws_config::timeout::TimeoutConfig;
use aws_sdk_s3::Client;
use aws_sdk_s3::error::{ProvideErrorMetadata, SdkError};
use tokio::sync::OnceCell;

use super::download::{Body, Download};
use super::keys;
use crate::{Result, StoreError};

/// A removal holds the fence, and so delays a hold by up to this long.
const TIMEOUT: Duration = Duration::from_secs(8);
const REQUESTS_AT_ONCE: usize = 16;

pub(super) struct Bucket {
    name: String,
    /// Empty, or ends in a slash.
    root: String,
    /// Whether the bucket's name goes in the path, and not in the host's. `None` goes by the endpoint.
    is_path_style: Option<bool>,
    client: OnceCell<Client>,
}

impl Bucket {
    pub(super) fn new(path: &str, is_path_style: Option<bool>) -> Result<Self> {
        let (name, root) = path.split_once('/').unwrap_or((path, ""));
        let root = match root {
            "" => String::new(),
            _ => format!("{}/", root.trim_end_matches('/')),
        };
        let is_plain = |c: char| c.is_ascii_alphanumeric() || "-._".contains(c);
        let is_name = !name.is_empty() && name.chars().all(is_plain);
        if !is_name || keys::check(&format!("{root}a")).is_err() {
            return Err(StoreError::new("expected s3://bucket or s3://bucket/prefix"));
        }
        Ok(Self { name: name.to_owned(), root, is_path_style, client: OnceCell::new() })
    }

    async fn client(&self) -> &Client {
        let connect = async || {
            let region = RegionProviderChain::first_try(EnvironmentVariableRegionProvider::new());
            let region = region.or_else(ProfileFileRegionProvider::new()).or_else("us-east-1");
            let config = aws_config::from_env()
                .region(region)
                // The ledger does the retrying, outside the fence.
                .retry_config(RetryConfig::disabled())
                .timeout_config(TimeoutConfig::builder().operation_timeout(TIMEOUT).build());
            let config = config.load().await;
            // Servers other than Amazon's seldom have a host name for each bucket.
            let has_own_endpoint = config.endpoint_url().is_some()
                || std::env::var_os("AWS_ENDPOINT_URL_S3").is_some();
            let config = aws_sdk_s3::config::Builder::from(&config);
            Client::from_conf(
                config.force_path_style(self.is_path_style.unwrap_or(has_own_endpoint)).build(),
            )
        };
        // This future is large. Boxing it keeps it out of every caller's future.
        self.client.get_or_init(|| Box::pin(connect())).await
    }

    /// A bucket whose versioning is suspended still has its old versions.
    pub(super) async fn has_versions(&self) -> Result<bool> {
        match self.client().await.get_bucket_versioning().bucket(&self.name).send().await {
            Ok(answer) => Ok(answer.status.is_some()),
            Err(error) if error.code() == Some("NotImplemented") => Ok(false),
            Err(error) => Err(explain(&error)),
        }
    }

    pub(super) async fn read(&self, key: &str) -> Result<Option<Download>> {
        let request = self.client().await.get_object().bucket(&self.name);
        match request.key(self.absolute(key)).send().await {
            Ok(answer) => {
                let size = answer.content_length.and_then(|size| size.try_into().ok());
                Ok(Some(Download { size, body: Body::S3(answer.body) }))
            }
            Err(error) if error.code() == Some("NoSuchKey") => Ok(None),
            Err(error) => Err(explain(&error)),
        }
    }

    fn absolute(&self, key: &str) -> String {
        format!("{}{key}", self.root)
    }

    fn relative(&self, key: Option<&str>) -> Option<String> {
        key?.strip_prefix(&self.root).map(str::to_owned)
    }
}

fn answered(code: &str) -> StoreError {
    let code = code.chars().filter(|c| c.is_ascii_alphanumeric() || *c == ' ').take(60);
    StoreError(format!("the object store answered {}", String::from_iter(code)))
}

fn explain<E: ProvideErrorMetadata, R>(error: &SdkError<E, R>) -> StoreError {
    StoreError::new(match (error, error.code()) {
        (_, Some(code)) => return answered(code),
        (SdkError::TimeoutError(_), _) => "the object store did not answer in time",
        _ => "the object store can't be reached, or there are no credentials for it",
    })
}
