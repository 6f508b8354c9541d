//! The object stores and Redis, from the platform's side.

use std::path::{Path, PathBuf};

use aws_sdk_s3::config::{BehaviorVersion, Credentials, Region};
use aws_sdk_s3::types::{BucketVersioningStatus, EncodingType, VersioningConfiguration};
use redis::aio::MultiplexedConnection;

use super::World;

impl World {
    /// The local directory that is Lapse's store, unless the test makes a bucket.
    pub fn objects(&self) -> PathBuf {
        PathBuf::from(&self.servers.scratch).join(&self.name).join("objects")
    }

    pub fn put_files<'a>(&self, keys: impl IntoIterator<Item = &'a str>) {
        for path in keys.into_iter().map(|key| self.objects().join(key)) {
            std::fs::create_dir_all(path.parent().unwrap()).unwrap();
            std::fs::write(path, "an upload").unwrap();
        }
    }

    /// The keys in that directory, sorted and separated by spaces.
    pub fn files(&self) -> String {
        fn below(path: &Path, key: String) -> Vec<String> {
            let Some(entries) = path.read_dir().ok().filter(|_| !path.is_symlink()) else {
                return vec![key];
            };
            let names = entries.map(|entry| entry.unwrap().file_name().into_string().unwrap());
            names.flat_map(|name| below(&path.join(&name), format!("{key}/{name}"))).collect()
        }
        let mut keys: Vec<_> =
            below(&self.objects(), String::new()).iter().map(|key| key[1..].to_owned()).collect();
        keys.sort();
        keys.join(" ")
    }

    pub fn use_s3(&mut self, endpoint: &str) {
        for (variable, value) in [
            ("LAPSE_OBJECT_STORE", format!("s3://{}", self.name).as_str()),
            ("AWS_ENDPOINT_URL", endpoint),
            ("AWS_ACCESS_KEY_ID", "lapse"),
            ("AWS_SECRET_ACCESS_KEY", &self.servers.password.clone()),
            ("AWS_EC2_METADATA_DISABLED", "true"),
        ] {
            self.set(variable, value);
        }
    }

    /// Makes a new bucket Lapse's store.
    pub async fn bucket(&mut self, versioned: bool, locking: bool) -> Bucket {
        let endpoint = format!("http://127.0.0.1:{}", self.servers.s3_port);
        self.use_s3(&endpoint);
        let config = aws_sdk_s3::Config::builder()
            .behavior_version(BehaviorVersion::latest())
            .credentials_provider(Credentials::new(
                "lapse",
                &self.servers.password,
                None,
                None,
                "tests",
            ))
            .region(Region::new("us-east-1"))
            .endpoint_url(endpoint)
            .force_path_style(true);
        let (client, name) = (aws_sdk_s3::Client::from_conf(config.build()), self.name.clone());
        client
            .create_bucket()
            .bucket(&name)
            .set_object_lock_enabled_for_bucket(locking.then_some(true))
            .send()
            .await
            .unwrap();
        if versioned {
            let enabled =
                VersioningConfiguration::builder().status(BucketVersioningStatus::Enabled).build();
            client
                .put_bucket_versioning()
                .bucket(&name)
                .versioning_configuration(enabled)
                .send()
                .await
                .unwrap();
        }
        Bucket { client, name }
    }

    pub async fn redis(&self) -> MultiplexedConnection {
        let url = self.servers.redis_url(self.servers.redis_port, self.redis_database);
        redis::Client::open(url).unwrap().get_multiplexed_async_connection().await.unwrap()
    }

    /// Each command's words are separated by spaces.
    pub async fn tell_redis(&self, commands: impl IntoIterator<Item = impl AsRef<str>>) {
        let mut pipe = redis::pipe();
        for command in commands {
            pipe.add_command(redis::Cmd::new())
                .arg(command.as_ref().split(' ').collect::<Vec<_>>());
        }
        pipe.exec_async(&mut self.redis().await).await.unwrap();
    }

    /// Sorted, and separated by spaces.
    pub async fn redis_keys(&self) -> String {
        let scan = redis::cmd("SCAN").arg(0).arg("COUNT").arg(100_000).clone();
        let (_, mut keys): (u64, Vec<String>) =
            scan.query_async(&mut self.redis().await).await.unwrap();
        keys.sort();
        keys.join(" ")
    }
}

pub struct Bucket {
    pub client: aws_sdk_s3::Client,
    pub name: String,
}

impl Bucket {
    pub async fn put(&self, key: &str, body: &str) {
        let body = body.as_bytes().to_vec().into();
        self.client.put_object().bucket(&self.name).key(key).body(body).send().await.unwrap();
    }

    pub async fn get(&self, key: &str) -> String {
        let object = self.client.get_object().bucket(&self.name).key(key).send().await.unwrap();
        String::from_utf8(object.body.collect().await.unwrap().to_vec()).unwrap()
    }

    /// A key for each version and each delete marker, sorted and separated by spaces.
    pub async fn versions(&self) -> String {
        let request = self.client.list_object_versions().bucket(&self.name);
        let listed = request.encoding_type(EncodingType::Url).send().await.unwrap();
        let markers = listed.delete_markers().iter().filter_map(|marker| marker.key());
        let mut keys: Vec<_> =
            listed.versions().iter().filter_map(|one| one.key()).chain(markers).collect();
        keys.sort_unstable();
        if listed.encoding_type().is_none() {
            return keys.join(" ");
        }
        let encoded = format!("={}", keys.join(" "));
        url::form_urlencoded::parse(encoded.as_bytes()).map(|(_, keys)| keys.into_owned()).collect()
    }
}
