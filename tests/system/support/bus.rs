//! The platform's side of the broker: publishing to Lapse, and hearing from it.

use std::collections::HashSet;
use std::sync::Mutex;

use chrono::Utc;
use futures_util::{StreamExt, stream};
use lapin::options::{
    BasicGetOptions, BasicPublishOptions, ExchangeDeclareOptions, QueueDeclareOptions,
};
use lapin::types::{AMQPValue, FieldTable};
use lapin::{BasicProperties, Channel, Confirmation, Connection, ExchangeKind};
use serde_json::{Value, json};
use uuid::Uuid;

use super::{Servers, World, eventually};

pub(super) struct Bus {
    _connection: Connection,
    channel: Channel,
    /// What Lapse has published, and no test has claimed yet.
    heard: Mutex<Vec<Value>>,
}

pub struct DeadLetter {
    pub body: Vec<u8>,
    pub properties: BasicProperties,
}

impl DeadLetter {
    pub fn header(&self, name: &str) -> String {
        header(&self.properties, name).unwrap_or_else(|| panic!("no header {name}"))
    }

    pub fn reason(&self) -> String {
        self.header("lapse-reason")
    }
}

fn header(properties: &BasicProperties, name: &str) -> Option<String> {
    match properties.headers().as_ref()?.inner().get(name)? {
        AMQPValue::LongString(text) => Some(text.to_string()),
        AMQPValue::LongLongInt(number) => Some(number.to_string()),
        other => panic!("unexpected header {other:?}"),
    }
}

pub fn with_headers(headers: &[(&str, &str)]) -> BasicProperties {
    let mut table = FieldTable::default();
    for &(name, value) in headers {
        table.insert(name.into(), AMQPValue::LongString(value.into()));
    }
    BasicProperties::default().with_headers(table)
}

/// A new event that happens now.
pub fn envelope(event_type: &str, data: Value) -> Value {
    json!({
        "specversion": "1.0", "id": Uuid::now_v7(), "source": "tests", "type": event_type,
        "time": Utc::now(), "data": data,
    })
}

async fn connect(servers: &Servers) -> (Connection, Channel) {
    let url = servers.amqp_url("amqp", servers.amqp_port);
    let connection = Connection::connect(&url, Default::default()).await.unwrap();
    let channel = connection.create_channel().await.unwrap();
    (connection, channel)
}

impl Bus {
    pub(super) async fn open(servers: &Servers, name: &str) -> Self {
        let (connection, channel) = connect(servers).await;
        let (exchange, none) = (format!("{name}.events"), FieldTable::default);
        let durable = ExchangeDeclareOptions { durable: true, ..Default::default() };
        channel
            .exchange_declare((*exchange).into(), ExchangeKind::Topic, durable, none())
            .await
            .unwrap();
        channel.queue_declare(name.into(), QueueDeclareOptions::durable(), none()).await.unwrap();
        channel
            .queue_bind(name.into(), exchange.into(), "#".into(), Default::default(), none())
            .await
            .unwrap();
        channel.confirm_select(Default::default()).await.unwrap();
        Self { _connection: connection, channel, heard: Mutex::default() }
    }

    pub(super) async fn delete_queues(servers: &Servers, name: &str) {
        let (connection, channel) = connect(servers).await;
        let mut queues = vec![
            name.to_owned(),
            format!("{name}.participant.index"),
            format!("{name}.full"),
            format!("{name}.holds.dropped"),
            format!("{name}.holds.journal"),
        ];
        for worker in ["accounts", "workspaces", "holds", "timers", "notifier"] {
            queues.extend([format!("{name}.{worker}"), format!("{name}.{worker}.dlq")]);
            queues.extend((1..=5).map(|step| format!("{name}.{worker}.retry.{step}")));
        }
        for queue in queues {
            channel.queue_delete(queue.into(), Default::default()).await.unwrap();
        }
        connection.close(200, "done".into()).await.unwrap();
    }

    async fn take(&self, queue: &str) -> Option<(Vec<u8>, BasicProperties)> {
        let got =
            self.channel.basic_get(queue.into(), BasicGetOptions::default()).await.unwrap()?;
        got.delivery.ack(Default::default()).await.unwrap();
        Some((got.delivery.data, got.delivery.properties))
    }

    async fn publish(&self, exchange: &str, key: &str, body: &[u8], properties: BasicProperties) {
        let mandatory = BasicPublishOptions { mandatory: true, ..Default::default() };
        let sent =
            self.channel.basic_publish(exchange.into(), key.into(), mandatory, body, properties);
        assert!(matches!(sent.await.unwrap().await.unwrap(), Confirmation::Ack(None)));
    }
}

impl World {
    /// For one of this test's queues, like `accounts.dlq`.
    pub fn set_broker_policy(&self, queue: &str, definition: Value) {
        let pattern = format!("^{}.{queue}$", self.name);
        self.servers.control(&[
            "rabbitmqctl",
            "set_policy",
            &self.name,
            &pattern,
            &definition.to_string(),
        ]);
    }

    /// As a new user, with these patterns for configuring, writing and reading.
    pub fn log_in_to_broker_with(&mut self, rights: [&str; 3]) {
        self.servers.control(&["rabbitmqctl", "add_user", &self.name, &self.servers.password]);
        self.servers
            .control(&[&["rabbitmqctl", "set_permissions", &self.name], &rights[..]].concat());
        let url = self.servers.amqp_url("amqp", self.servers.amqp_port);
        self.set("AMQP_URL", url.replace("//lapse:", &format!("//{}:", self.name)));
    }

    /// Binds the queue `full` to Lapse's events. It refuses every message, until [`Self::remove_full_listener`].
    pub async fn add_full_listener(&self, key: &str) {
        let ((connection, channel), mut arguments) =
            (connect(&self.servers).await, FieldTable::default());
        arguments.insert("x-max-length".into(), AMQPValue::LongInt(0));
        arguments.insert("x-overflow".into(), AMQPValue::LongString("reject-publish".into()));
        let [queue, exchange] = ["full", "events"].map(|own| format!("{}.{own}", self.name));
        channel
            .queue_declare((*queue).into(), QueueDeclareOptions::durable(), arguments)
            .await
            .unwrap();
        channel
            .queue_bind(
                queue.into(),
                exchange.into(),
                key.into(),
                Default::default(),
                Default::default(),
            )
            .await
            .unwrap();
        connection.close(200, "done".into()).await.unwrap();
    }

    pub async fn remove_full_listener(&self) {
        let (connection, channel) = connect(&self.servers).await;
        channel
            .queue_delete(format!("{}.full", self.name).into(), Default::default())
            .await
            .unwrap();
        connection.close(200, "done".into()).await.unwrap();
    }

    /// Returns once the broker has confirmed the message.
    pub async fn publish_raw(&self, key: &str, body: &[u8], properties: BasicProperties) {
        self.bus.publish(&format!("{}.platform", self.name), key, body, properties).await;
    }

    pub async fn publish(&self, event: &Value) {
        let (key, body) = (event["type"].as_str().unwrap(), event.to_string());
        self.publish_raw(key, body.as_bytes(), BasicProperties::default()).await;
    }

    /// Publishes the event, and waits until a worker has applied or refused it.
    pub async fn deliver(&self, event: &Value) {
        self.publish(event).await;
        let id = event["id"].as_str().unwrap();
        self.until(&format!("EXISTS (SELECT FROM lapse.inbox WHERE event_id = '{id}')")).await;
    }

    /// Publishes an event that must be refused, and gives the reason.
    pub async fn refused(&self, event: &Value) -> String {
        self.deliver(event).await;
        assert_ne!(self.refusal(event).await, "-", "{event}");
        let refused = self.expect("request.refused", json!({ "event_id": event["id"] })).await;
        refused["reason"].as_str().unwrap().to_owned()
    }

    /// Publishes a request that must be carried out, and gives the data of its `data.deleted`.
    pub async fn carry_out(&self, event: &Value) -> Value {
        self.deliver(event).await;
        assert_eq!(self.refusal(event).await, "-");
        self.expect("data.deleted", json!({ "event_id": event["id"] })).await
    }

    /// The recorded reason, `-` if the event was applied, and nothing until it has been handled.
    pub async fn refusal(&self, event: &Value) -> String {
        let id = event["id"].as_str().unwrap();
        self.list(&format!("refusal FROM lapse.inbox WHERE event_id = '{id}'")).await
    }

    /// Erases an account with no grace, and waits until that is done.
    pub async fn erase_now(&self, account: i64) {
        self.publish(&super::erase(account)).await;
        self.expect("account.erased", json!({ "account_id": account.to_string() })).await;
    }

    /// Runs a job to its end, and gives the data of its `job.completed`.
    pub async fn run_job(&self, job: &str) -> Value {
        self.publish(&super::timer(job)).await;
        self.expect("job.completed", json!({ "job": job })).await
    }

    /// Claims the next event of this type whose data has these fields, and gives its data.
    pub async fn expect(&self, event_type: &str, fields: Value) -> Value {
        self.expect_whole(event_type, fields).await["data"].take()
    }

    /// The same, with the envelope, and the `traceparent` header as a field of it.
    pub async fn expect_whole(&self, event_type: &str, fields: Value) -> Value {
        let fields = fields.as_object().unwrap();
        let fits = |event: &Value| {
            event["type"] == event_type
                && fields.iter().all(|(name, value)| event["data"][name] == *value)
        };
        eventually(&format!("{event_type} with {fields:?}"), async || {
            self.listen().await;
            let mut heard = self.bus.heard.lock().unwrap();
            let failure = heard.iter().find(|event| event["type"] == "job.failed");
            assert!(event_type == "job.failed" || failure.is_none(), "{failure:?}");
            heard.iter().position(fits).map(|index| heard.remove(index))
        })
        .await
    }

    /// How many unclaimed events of this type Lapse has committed so far.
    pub async fn unclaimed(&self, event_type: &str) -> usize {
        self.until("NOT EXISTS (SELECT FROM lapse.outbox)").await;
        self.listen().await;
        self.bus.heard.lock().unwrap().iter().filter(|event| event["type"] == event_type).count()
    }

    /// Whether an unclaimed event of this type has come, whose data has this text in this field.
    pub async fn has_heard(&self, event_type: &str, field: &str, text: &str) -> bool {
        self.listen().await;
        let heard = self.bus.heard.lock().unwrap();
        heard.iter().any(|event| event["type"] == event_type && event["data"][field] == text)
    }

    /// Claims every event of this type, and gives how many there were, without counting copies.
    pub async fn claim_all(&self, event_type: &str) -> usize {
        self.unclaimed(event_type).await;
        let mut heard = self.bus.heard.lock().unwrap();
        let claimed = heard.extract_if(.., |event| event["type"] == event_type);
        claimed.map(|event| event["id"].to_string()).collect::<HashSet<_>>().len()
    }

    async fn listen(&self) {
        while let Some((body, properties)) = self.bus.take(&self.name).await {
            let mut event: Value = serde_json::from_slice(&body).unwrap();
            event["traceparent"] = json!(header(&properties, "traceparent"));
            self.bus.heard.lock().unwrap().push(event);
        }
    }

    /// Waits for the next message in a worker's dead-letter queue, and takes it.
    pub async fn dead_letter(&self, worker: &str) -> DeadLetter {
        eventually("a dead letter", async || self.dead_letter_now(worker).await).await
    }

    pub async fn dead_letter_now(&self, worker: &str) -> Option<DeadLetter> {
        let (body, properties) = self.bus.take(&format!("{}.{worker}.dlq", self.name)).await?;
        Some(DeadLetter { body, properties })
    }

    /// Waits until the worker has exactly this many dead letters.
    pub async fn dead_letters(&self, worker: &str, count: u32) {
        let what = format!("{count} dead letters");
        eventually(&what, async || {
            (self.depth(&format!("{worker}.dlq")).await == count).then_some(())
        })
        .await;
    }

    /// The ready messages in a queue like `accounts.dlq`.
    pub async fn depth(&self, queue: &str) -> u32 {
        let passive = QueueDeclareOptions { passive: true, ..Default::default() };
        let name = format!("{}.{queue}", self.name);
        self.bus
            .channel
            .queue_declare(name.into(), passive, FieldTable::default())
            .await
            .unwrap()
            .message_count()
    }

    /// Publishes many events at once or, with a `queue` like `accounts.dlq`, puts them there.
    pub async fn publish_all(&self, events: impl IntoIterator<Item = Value>, queue: Option<&str>) {
        let send = async |event: Value| {
            let (key, body) = (event["type"].as_str().unwrap(), event.to_string());
            let Some(queue) = queue else { return self.publish(&event).await };
            let headers = with_headers(&[("lapse-routing-key", key), ("lapse-reason", "a drill")]);
            self.bus.publish("", &format!("{}.{queue}", self.name), body.as_bytes(), headers).await;
        };
        stream::iter(events).for_each_concurrent(200, &send).await;
    }

    /// Moves a dead letter back to its queue, as a shovel would.
    pub async fn replay(&self, worker: &str, letter: DeadLetter) {
        let queue = format!("{}.{worker}", self.name);
        self.bus.publish("", &queue, &letter.body, letter.properties).await;
    }
}
