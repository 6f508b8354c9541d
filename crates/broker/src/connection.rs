use std::sync::Arc;
use std::time::Duration;

use lapin::protocol::{AMQPErrorKind, AMQPHardError, AMQPSoftError};
use lapin::tcp::OwnedTLSConfig;
use lapin::uri::AMQPUri;
use lapin::{Channel, Connection, ConnectionProperties, ErrorKind};

use crate::in_hand::InHand;
use crate::{Names, wire};

/// Limits connecting and each reply, since a blocked or frozen broker gives no error of its own.
const TIMEOUT: Duration = Duration::from_secs(10);
/// How soon a dead peer is noticed, and so how soon another holds worker takes over.
const HEARTBEAT_SECONDS: u16 = 10;

pub(crate) type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub enum Error {
    /// Waiting won't help: a setting has to change.
    Rejected(String),
    Missing(String),
    Conflict(String),
    Unavailable(String),
}

impl Error {
    pub(crate) fn with_hint(mut self, hint: &str) -> Self {
        let (Self::Rejected(cause)
        | Self::Missing(cause)
        | Self::Conflict(cause)
        | Self::Unavailable(cause)) = &mut self;
        *cause = format!("{cause} ({hint})");
        self
    }

    /// Tells a missing queue from a quorum queue with no leader, which is "not found" too.
    pub fn is_no_such_queue(&self) -> bool {
        matches!(self, Self::Missing(cause) if cause.contains("no queue"))
    }
}

impl From<lapin::Error> for Error {
    fn from(error: lapin::Error) -> Self {
        let message = error.to_string();
        match error.kind() {
            ErrorKind::ProtocolError(error) => match error.kind() {
                AMQPErrorKind::Soft(AMQPSoftError::NOTFOUND) => Self::Missing(message),
                AMQPErrorKind::Soft(AMQPSoftError::PRECONDITIONFAILED) => Self::Conflict(message),
                AMQPErrorKind::Soft(AMQPSoftError::ACCESSREFUSED)
                | AMQPErrorKind::Hard(AMQPHardError::NOTALLOWED) => Self::Rejected(message),
                _ => Self::Unavailable(message),
            },
            // rustls reports a bad certificate this way.
            ErrorKind::IOError(error) if error.kind() == std::io::ErrorKind::InvalidData => {
                Self::Rejected(message)
            }
            _ => Self::Unavailable(message),
        }
    }
}

/// Where the broker is, and what Lapse's exchanges and queues are called there.
#[derive(Clone)]
pub struct Broker {
    uri: AMQPUri,
    authority: Option<String>,
    pub names: Names,
}

/// A channel with a connection of its own. The broker blocks a publisher's whole connection, which
/// would stall the acks of a consumer that shared it.
pub(crate) struct Session {
    connection: Connection,
    pub(crate) channel: Channel,
}

impl Broker {
    /// `authority` is PEM with certificates to trust besides the system's.
    pub fn new(url: &str, authority: Option<String>, names: Names) -> Result<Self> {
        // The parser's message may quote the URL, password and all.
        let expected = "expected amqp://user:password@host:5672/vhost, or amqps://";
        let mut uri: AMQPUri = url.parse().map_err(|_| Error::Rejected(expected.into()))?;
        // Most clients read a slash at the end as the default virtual host.
        if uri.vhost.is_empty() {
            uri.vhost = "/".to_owned();
        }
        uri.query.heartbeat.get_or_insert(HEARTBEAT_SECONDS);
        Ok(Self { uri, authority, names })
    }

    pub(crate) async fn open(&self, purpose: &str) -> Result<Session> {
        self.open_for(purpose, Arc::default()).await
    }

    pub(crate) async fn open_for(&self, purpose: &str, in_hand: Arc<InHand>) -> Result<Session> {
        let name = format!("{} {purpose}", self.names.namespace());
        let properties = ConnectionProperties::default().with_connection_name(name.into());
        let tls = OwnedTLSConfig { identity: None, cert_chain: self.authority.clone() };
        with_timeout(async {
            let connection = wire::connect(self.uri.clone(), properties, tls, in_hand).await?;
            lapin::Result::Ok(Session { channel: connection.create_channel().await?, connection })
        })
        .await
    }
}

impl Session {
    pub(crate) async fn another_channel(&self) -> Result<Channel> {
        with_timeout(self.connection.create_channel()).await
    }

    pub(crate) async fn close(&self) {
        // The broker requeues what is unacknowledged either way.
        let _ = with_timeout(self.connection.close(200, "done".into())).await;
    }
}

pub(crate) async fn with_timeout<T, E: Into<Error>>(
    work: impl Future<Output = Result<T, E>>,
) -> Result<T> {
    let timed_out = |_| Error::Unavailable("the broker did not answer in time".into());
    tokio::time::timeout(TIMEOUT, work).await.map_err(timed_out)?.map_err(Into::into)
}
