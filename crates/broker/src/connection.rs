use std::time::Duration;

use lapin::protocol::{AMQPErrorKind, AMQPHardError, AMQPSoftError};
use lapin::tcp::OwnedTLSConfig;
use lapin::uri::AMQPUri;
use lapin::{Channel, Connection, ConnectionProperties, ErrorKind};

use crate::Names;

/// For connecting, and for each reply. A blocked or frozen broker gives no error of its own.
const TIMEOUT: Duration = Duration::from_secs(10);
/// How soon a dead peer is noticed, and so how soon another holds worker takes over.
const HEARTBEAT_SECONDS: u16 = 10;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// Waiting won't help: a setting has to change.
    #[error("{0}")]
    Rejected(String),
    #[error("{0}")]
    Missing(String),
    #[error("{0}")]
    Conflict(String),
    #[error("{0}")]
    Unavailable(String),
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

/// A channel with a connection of its own: the broker blocks a publisher's whole connection, and
/// would stall a consumer's acks on it.
pub(crate) struct Line {
    connection: Connection,
    pub(crate) channel: Channel,
}

impl Broker {
    /// `authority` is PEM with certificates to trust besides the system's.
    pub fn new(url: &str, authority: Option<String>, names: Names) -> Result<Self, Error> {
        // The parser's message may quote the URL, password and all.
        let invalid = |_| {
            Error::Rejected("expected amqp://user:password@host:5672/vhost, or amqps://".into())
        };
        let mut uri: AMQPUri = url.parse().map_err(invalid)?;
        uri.query.heartbeat.get_or_insert(HEARTBEAT_SECONDS);
        Ok(Self { uri, authority, names })
    }

    pub(crate) async fn open(&self, purpose: &str) -> Result<Line, Error> {
        let name = format!("{} {purpose}", self.names.namespace());
        let properties = ConnectionProperties::default().with_connection_name(name.into());
        let tls = OwnedTLSConfig { identity: None, cert_chain: self.authority.clone() };
        in_time(async {
            let runtime = lapin::runtime::default_runtime()?;
            let connection =
                Connection::connect_uri_with_config(self.uri.clone(), properties, tls, runtime)
                    .await?;
            Ok(Line { channel: connection.create_channel().await?, connection })
        })
        .await
    }
}

impl Line {
    pub(crate) async fn another_channel(&self) -> Result<Channel, Error> {
        in_time(self.connection.create_channel()).await
    }

    pub(crate) async fn close(self) {
        // The broker requeues what is unacknowledged either way.
        let _ = in_time(self.connection.close(200, "done".into())).await;
    }
}

pub(crate) async fn in_time<T>(work: impl Future<Output = lapin::Result<T>>) -> Result<T, Error> {
    let timed_out = |_| Error::Unavailable("the broker did not answer in time".into());
    Ok(tokio::time::timeout(TIMEOUT, work).await.map_err(timed_out)??)
}
