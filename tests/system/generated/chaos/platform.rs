//! The platform's side, which keeps trying through every outage, and remembers what it saw.

use std::cell::{Ref, RefCell};
use std::collections::{BTreeSet, HashMap, HashSet};
use std::time::Duration;

use futures_util::StreamExt;
use lapin::{BasicProperties, Channel, Confirmation, Connection};
use sqlx::AssertSqlSafe;
use tokio::sync::Mutex;
use tokio::time::{sleep, timeout};

use crate::support::*;

const BEFORE_RETRY: Duration = Duration::from_millis(200);
pub const BEFORE_LOOKING_AGAIN: Duration = Duration::from_millis(50);

pub struct Platform<'a> {
    pub world: &'a World,
    pub bucket: Bucket,
    line: Mutex<Option<(Connection, Channel)>>,
    confirmed: RefCell<HashSet<String>>,
    /// The ids of Lapse's events, by their type and subject, like `hold.confirmed 7`.
    pub heard: RefCell<HashMap<String, HashSet<String>>>,
}

impl<'a> Platform<'a> {
    pub fn new(world: &'a World, bucket: Bucket) -> Self {
        Self {
            world,
            bucket,
            line: Mutex::default(),
            confirmed: RefCell::default(),
            heard: RefCell::default(),
        }
    }

    /// The ids of the events that the broker has confirmed.
    pub fn confirmed(&self) -> Ref<'_, HashSet<String>> {
        self.confirmed.borrow()
    }

    async fn connect(&self) -> lapin::Result<(Connection, Channel)> {
        let url = self.world.servers.amqp_url("amqp", self.world.servers.amqp_port);
        let connection = Connection::connect(&url, Default::default()).await?;
        let channel = connection.create_channel().await?;
        channel.confirm_select(Default::default()).await?;
        Ok((connection, channel))
    }

    async fn channel(&self) -> Option<Channel> {
        let mut line = self.line.lock().await;
        if !line.as_ref().is_some_and(|(_, channel)| channel.status().connected()) {
            *line = self.connect().await.ok();
        }
        line.as_ref().map(|(_, channel)| channel.clone())
    }

    /// Returns once the broker has confirmed it.
    pub async fn publish(&self, event: &Value) {
        let attempt = async || {
            let (exchange, key) =
                (format!("{}.platform", self.world.name), event["type"].as_str()?);
            let (channel, body) = (self.channel().await?, event.to_string());
            let persistent = BasicProperties::default().with_delivery_mode(2);
            let mandatory =
                lapin::options::BasicPublishOptions { mandatory: true, immediate: false };
            let sent = channel.basic_publish(
                exchange.into(),
                key.into(),
                mandatory,
                body.as_bytes(),
                persistent,
            );
            sent.await.ok()?.await.ok()
        };
        while !matches!(
            timeout(Duration::from_secs(10), attempt()).await,
            Ok(Some(Confirmation::Ack(None)))
        ) {
            sleep(BEFORE_RETRY).await;
        }
        self.confirmed.borrow_mut().insert(event["id"].as_str().unwrap().to_owned());
    }

    /// Nothing is deleted while the holds queue is far behind, and then nothing would be tested.
    pub async fn let_workers_catch_up(&self) {
        let ready = async |worker| {
            let passive =
                lapin::options::QueueDeclareOptions { passive: true, ..Default::default() };
            let (channel, queue) = (self.channel().await?, format!("{}.{worker}", self.world.name));
            Some(
                channel
                    .queue_declare(queue.into(), passive, Default::default())
                    .await
                    .ok()?
                    .message_count(),
            )
        };
        while !(ready("holds").await.is_some_and(|ready| ready < 8)
            && ready("accounts").await.is_some_and(|ready| ready < 150))
        {
            sleep(BEFORE_RETRY).await;
        }
    }

    pub async fn listen(&self) {
        let attempt = async || {
            let (_connection, channel) = self.connect().await?;
            let (queue, options, none) =
                (self.world.name.as_str(), Default::default(), Default::default());
            let mut deliveries =
                channel.basic_consume(queue.into(), "".into(), options, none).await?;
            while let Some(delivery) = deliveries.next().await.transpose()? {
                let event: Value = serde_json::from_slice(&delivery.data).unwrap();
                let subject = ["event_id", "hold_id", "account_id", "run_id"]
                    .iter()
                    .find_map(|field| event["data"][field].as_str());
                let about =
                    format!("{} {}", event["type"].as_str().unwrap(), subject.unwrap_or_default());
                self.heard.borrow_mut().entry(about).or_default().insert(event["id"].to_string());
                delivery.ack(Default::default()).await?;
            }
            lapin::Result::Ok(())
        };
        loop {
            let _ = attempt().await;
            sleep(BEFORE_RETRY).await;
        }
    }

    pub async fn hear(&self, about: &str) {
        let heard = async {
            while !self.heard.borrow().contains_key(about) {
                sleep(BEFORE_RETRY).await;
            }
        };
        timeout(Duration::from_secs(180), heard)
            .await
            .unwrap_or_else(|_| panic!("never heard {about}"));
    }

    /// Waits out an outage. False if the statement itself failed.
    pub async fn sql(&self, sql: &str) -> bool {
        loop {
            match sqlx::raw_sql(AssertSqlSafe(sql)).execute(&self.world.database).await {
                Err(error) if is_outage(&error) => sleep(BEFORE_RETRY).await,
                outcome => return outcome.is_ok(),
            }
        }
    }

    /// Whether `SELECT {condition}` is true. Not during an outage.
    pub async fn sees(&self, condition: &str) -> bool {
        let query = sqlx::query_scalar(AssertSqlSafe(format!("SELECT {condition}")));
        match query.fetch_one(&self.world.database).await {
            Err(error) if is_outage(&error) => false,
            answer => answer.expect(condition),
        }
    }

    /// Waits for it through any outage.
    pub async fn until(&self, condition: &str) {
        while !self.sees(condition).await {
            sleep(BEFORE_LOOKING_AGAIN).await;
        }
    }

    pub async fn files(&self, prefix: &str) -> BTreeSet<String> {
        let list = self.bucket.client.list_objects_v2().bucket(&self.bucket.name).prefix(prefix);
        let pages = list.into_paginator().send().try_collect().await.unwrap();
        pages
            .iter()
            .flat_map(|page| page.contents())
            .map(|object| object.key().unwrap().to_owned())
            .collect()
    }
}

fn is_outage(error: &sqlx::Error) -> bool {
    error.as_database_error().is_none_or(|error| error.code().unwrap().starts_with("57"))
}
