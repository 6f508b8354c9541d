//! The environment variables. An error names the variable and never quotes its value.

use std::borrow::Cow;
use std::env::{self, VarError};
use std::fmt::Display;
use std::net::TcpListener;
use std::ops::RangeInclusive;
use std::str::FromStr;
use std::time::Duration;

use lapse_broker::{Broker, Names, Retries};
use lapse_eraser::Pace;
use lapse_ledger::DatabaseUrl;
use lapse_stores::{ObjectStore, Redis};
use url::Url;

use crate::WrongCall;
use crate::mail::{Mailer, Mailing};

pub const HELP: &str = "\
Environment:
  DATABASE_URL          postgres://user:password@host/database (required)
  AMQP_URL              amqp://user:password@host/vhost, or amqps:// (required)
  LAPSE_OBJECT_STORE    s3://bucket[/prefix], with the usual AWS_* settings, or file://directory
  LAPSE_S3_ADDRESSING   path or virtual: where a bucket's name goes [path with an endpoint of your own]
  REDIS_URL             redis://user:password@host:6379/0, or rediss://
  LAPSE_SIGNING_KEY_FILE  the private key that signs receipts
  SMTP_URL              smtps://user:password@host, or smtp://host:587?tls=required; none for no mail
  LAPSE_AMQP_CA_FILE    PEM certificates to trust for amqps, besides the system's
  LAPSE_NAMESPACE       prefix of the queues and the outgoing exchange [lapse]
  LAPSE_EXCHANGE        the incoming exchange [platform.events]
  LAPSE_CONNECTIONS     most connections of this process to PostgreSQL [15 for all workers together]
  LAPSE_POLICY_FILE     deletion waits while the policy in force differs from this file; unset, it doesn't
  LAPSE_PREFETCH        deliveries that a worker handles at once [8]
  LAPSE_BATCH_ROWS      most rows in one transaction [50000]
  LAPSE_PACE            full, or gentle: one connection, short batches, and nine tenths rest [full]
  LAPSE_PARALLELISM     connections on which one run deletes at once [2; gentle: 1]
  LAPSE_MAX_ROWS_PER_SECOND  a cap for each process; unset, none
  LAPSE_MAX_REPLICA_LAG_MB   deletion waits while a replica is further behind; unset, it doesn't
  LAPSE_SEARCH_MS       how long a run searches for its subjects' addresses before \"erased\" [10000]
  LAPSE_RETRIES         retries before a message is dead-lettered [5]
  LAPSE_RETRY_DELAY_MS  delay before the first retry; each is 4 times the last [1000]
  LAPSE_HTTP_ADDR       where /healthz, /readyz and /metrics are served, like 0.0.0.0:9090; unset, nowhere
  RUST_LOG              log level [info]
  OTEL_EXPORTER_OTLP_ENDPOINT  where spans go, over HTTP; unset, none are sent";

/// Variables of libpq's that ask for more security than sqlx has. They may be meant for other programs.
const UNMET_VARIABLES: [&str; 5] =
    ["PGCHANNELBINDING", "PGGSSENCMODE", "PGREQUIREAUTH", "PGREQUIREPEER", "PGSSLCRL"];

/// Parts of the names by which other clients take TLS settings from a broker's or Redis's URL.
const TLS_WORDS: [&str; 7] = ["ssl", "tls", "cert", "keyfile", "verify", "server_name", "secure"];

pub(crate) fn prefetch() -> Result<u16, WrongCall> {
    number("LAPSE_PREFETCH", 8, 1..=256)
}

pub(crate) fn connections(default: u32) -> Result<u32, WrongCall> {
    number("LAPSE_CONNECTIONS", default, 1..=1000)
}

pub(crate) fn retries() -> Result<Retries, WrongCall> {
    let first_delay = Duration::from_millis(number("LAPSE_RETRY_DELAY_MS", 1000, 1..=300_000)?);
    Ok(Retries { count: number("LAPSE_RETRIES", 5, 0..=100)?, first_delay })
}

pub(crate) fn pace() -> Result<Pace, WrongCall> {
    let preset = match optional("LAPSE_PACE")?.map(|name| name.to_lowercase()).as_deref() {
        None | Some("full") => Pace::FULL,
        Some("gentle") => Pace::GENTLE,
        Some(_) => return Err(wrong("LAPSE_PACE", "expected full or gentle")),
    };
    let limit =
        |variable| number(variable, 0, 1..=u32::MAX).map(|limit| (limit > 0).then_some(limit));
    Ok(Pace {
        batch_rows: number("LAPSE_BATCH_ROWS", preset.batch_rows, 1..=100_000)?,
        lanes: number("LAPSE_PARALLELISM", preset.lanes, 1..=32)?,
        most_rows_per_second: limit("LAPSE_MAX_ROWS_PER_SECOND")?,
        most_replica_lag_bytes: limit("LAPSE_MAX_REPLICA_LAG_MB")?
            .map(|megabytes| i64::from(megabytes) << 20),
        search_time: Duration::from_millis(number(
            "LAPSE_SEARCH_MS",
            preset.search_time.as_millis() as u64,
            1..=86_400_000,
        )?),
        ..preset
    })
}

pub fn object_store() -> Result<Option<ObjectStore>, WrongCall> {
    let is_path_style =
        match optional("LAPSE_S3_ADDRESSING")?.map(|name| name.to_lowercase()).as_deref() {
            None => None,
            Some("path") => Some(true),
            Some("virtual") => Some(false),
            Some(_) => return Err(wrong("LAPSE_S3_ADDRESSING", "expected path or virtual")),
        };
    parsed("LAPSE_OBJECT_STORE", optional, |url| ObjectStore::new(url, is_path_style))
}

pub(crate) fn redis() -> Result<Option<Redis>, WrongCall> {
    parsed("REDIS_URL", |name| server_url(name, "rediss://", "SSL_CERT_FILE"), Redis::new)
}

pub(crate) fn mailing() -> Result<Mailing, WrongCall> {
    let parse = |url: &str| match url.eq_ignore_ascii_case("none") {
        true => Ok(Mailing::Off),
        false => Mailer::new(url).map(Mailing::By),
    };
    Ok(parsed("SMTP_URL", optional, parse)?.unwrap_or(Mailing::Unset))
}

fn parsed<T, Cause: Display>(
    variable: &str,
    read: fn(&str) -> Result<Option<String>, WrongCall>,
    parse: impl Fn(&str) -> Result<T, Cause>,
) -> Result<Option<T>, WrongCall> {
    read(variable)?.map(|text| parse(&text)).transpose().map_err(|cause| wrong(variable, cause))
}

/// Bound at once, so that a port in use stops the worker at its start.
pub(crate) fn http_listener() -> Result<Option<TcpListener>, WrongCall> {
    let bind = |address: String| match address.strip_prefix(':') {
        Some(port) => TcpListener::bind(format!("0.0.0.0:{port}")),
        None => TcpListener::bind(address),
    };
    let wrong = |error| {
        wrong("LAPSE_HTTP_ADDR", format!("{error}: expected a free address like 0.0.0.0:9090"))
    };
    optional("LAPSE_HTTP_ADDR")?.map(bind).transpose().map_err(wrong)
}

pub fn database() -> Result<DatabaseUrl, WrongCall> {
    optional_database()?
        .ok_or_else(|| wrong("DATABASE_URL", "not set; give the application's database"))
}

pub fn optional_database() -> Result<Option<DatabaseUrl>, WrongCall> {
    for variable in UNMET_VARIABLES {
        if optional(variable)?.is_some_and(|value| !["disable", "prefer"].contains(&&*value)) {
            eprintln!(
                "warning: {variable} is ignored. `sslmode=verify-full` checks who the server is"
            );
        }
    }
    parsed("DATABASE_URL", optional, str::parse)
}

/// The libraries ignore the parameters that they don't know, even those that ask for TLS.
fn server_url(variable: &str, secure: &str, authority: &str) -> Result<Option<String>, WrongCall> {
    let Some(url) = optional(variable)? else { return Ok(None) };
    let is_for_tls = |(name, value): (Cow<str>, Cow<str>)| {
        TLS_WORDS.iter().any(|word| name.contains(word))
            && !["false", "0", "none", "cert_none", "verify_none"].contains(&&*value)
    };
    // The client's own parser says what is wrong with a text that is no URL.
    let asks_for_tls =
        Url::parse(&url.to_lowercase()).is_ok_and(|url| url.query_pairs().any(is_for_tls));
    if asks_for_tls && !url.starts_with(secure) {
        let cause = format!("it has a TLS parameter, but doesn't start with {secure}");
        return Err(wrong(variable, cause));
    } else if asks_for_tls {
        eprintln!(
            "warning: {variable}: its TLS parameters (such as cacertfile, certfile or verify) are ignored. Lapse \
             sends no certificate, and checks the server's against the system's authorities or {authority}"
        );
    }
    Ok(Some(url))
}

pub fn broker() -> Result<Broker, WrongCall> {
    let name = |variable, default: &str| {
        let name = optional(variable)?.unwrap_or_else(|| default.to_owned());
        Names::check(&name).map(|()| name).map_err(|cause| wrong(variable, cause))
    };
    let names =
        Names::new(&name("LAPSE_NAMESPACE", "lapse")?, &name("LAPSE_EXCHANGE", "platform.events")?);
    let names = names.map_err(|cause| wrong("LAPSE_EXCHANGE", cause))?;
    let read = |path| match lapse_text::read(path) {
        Ok(pem) if pem.contains("-----BEGIN CERTIFICATE-----") => Ok(pem),
        Ok(_) => Err(wrong("LAPSE_AMQP_CA_FILE", "the file has no PEM certificate")),
        Err(error) => Err(wrong("LAPSE_AMQP_CA_FILE", error)),
    };
    let authority = optional("LAPSE_AMQP_CA_FILE")?.map(read).transpose()?;
    let url = server_url("AMQP_URL", "amqps://", "LAPSE_AMQP_CA_FILE")?
        .ok_or_else(|| wrong("AMQP_URL", "not set; give the RabbitMQ broker"))?;
    if authority.is_some() && !url.starts_with("amqps://") {
        let cause = "it is set, but AMQP_URL doesn't start with amqps://";
        return Err(wrong("LAPSE_AMQP_CA_FILE", cause));
    }
    Broker::new(&url, authority, names).map_err(|cause| wrong("AMQP_URL", cause))
}

/// An empty variable counts as unset.
pub fn optional(variable: &str) -> Result<Option<String>, WrongCall> {
    match env::var(variable) {
        Ok(value) => Ok(Some(value.trim().to_owned()).filter(|value| !value.is_empty())),
        Err(VarError::NotPresent) => Ok(None),
        Err(VarError::NotUnicode(_)) => Err(wrong(variable, "not valid UTF-8")),
    }
}

pub(crate) fn wrong(variable: &str, cause: impl Display) -> WrongCall {
    WrongCall(format!("{variable}: {cause}"))
}

fn number<T>(variable: &str, default: T, range: RangeInclusive<T>) -> Result<T, WrongCall>
where
    T: FromStr + PartialOrd + Display,
{
    let Some(text) = optional(variable)? else { return Ok(default) };
    let expected = format!("expected a whole number from {} to {}", range.start(), range.end());
    text.parse().ok().filter(|number| range.contains(number)).ok_or(wrong(variable, expected))
}
