//! A database URL, as libpq and the usual frameworks write it. No error quotes a part of it.

use std::str::FromStr;
use std::time::Duration;

use percent_encoding::percent_decode_str;
use sqlx::ConnectOptions;
use sqlx::postgres::{PgConnectOptions, PgSslMode};
use url::{ParseError, Url, form_urlencoded};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
const FORM: &str = "expected postgres://user:password@host:5432/database, percent-encoded";

/// Stands in for a missing host while the URL is parsed.
const NO_HOST: &str = "no-host.invalid";

/// The parameters that sqlx knows. It ignores any other, so a misspelt `sslmode` would quietly turn verification off.
const FOR_SQLX: &str = "application_name dbname host hostaddr options password port ssl-ca ssl-cert ssl-key \
    ssl-mode ssl-root-cert sslcert sslkey sslmode sslrootcert statement-cache-capacity user";

const PEM_FILES: &str = "ssl-ca ssl-cert ssl-key ssl-root-cert sslcert sslkey sslrootcert";

/// These tune another client's pool, time-outs or encoding, and Lapse has its own.
const IGNORED: &str = "ApplicationName application-name binary_parameters charset checkout_timeout client_encoding \
    command_timeout connection_limit default_query_exec_mode encoding fallback_application_name keepalives \
    keepalives_count keepalives_idle keepalives_interval krbsrvname load_balance_hosts loginTimeout \
    max_connection_lifetime max_idle_connection_lifetime pgbouncer pool pool_max_conns pool_min_conns pool_size \
    pool_timeout prepareThreshold prepare_threshold prepared_statement_cache_size prepared_statements \
    reWriteBatchedInserts serverVersion socketTimeout socket_timeout sslcompression sslsni statement_cache_size \
    supa tcpKeepAlive tcp_user_timeout TimeZone timezone uselibpqcompat workaround";

/// What Lapse can't do, each with the values that don't insist on it.
const UNMET: [(&str, &[&str]); 14] = [
    ("channel_binding", &["disable", "prefer"]),
    ("channelBinding", &["disable", "prefer"]),
    ("gssencmode", &["disable", "prefer"]),
    ("gssEncMode", &["disable", "allow", "prefer"]),
    ("require_auth", &[]),
    ("requirepeer", &[]),
    ("ssl_max_protocol_version", &["tlsv1.3"]),
    ("ssl_min_protocol_version", &["tlsv1", "tlsv1.1", "tlsv1.2"]),
    ("sslcertmode", &["allow"]),
    ("sslcrl", &[]),
    ("sslcrldir", &[]),
    ("sslnegotiation", &["postgres"]),
    ("sslpassword", &[]),
    // On a standby, Lapse waits for it to take writes.
    ("target_session_attrs", &["any", "read-write", "primary"]),
];

/// Where the database is.
#[derive(Clone)]
pub struct DatabaseUrl {
    pub(super) options: PgConnectOptions,
    pub(super) connect_timeout: Duration,
    /// Set in each transaction, since a pooler refuses it at the start of a session.
    pub(super) search_path: Option<String>,
}

impl FromStr for DatabaseUrl {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        // The parameters come first, since libpq lets a `#` stand in their values.
        let (place, query) = text.split_once('?').unwrap_or((text, ""));
        let mut reader = Reader::default();
        for (name, value) in form_urlencoded::parse(query.as_bytes()) {
            reader.read(&name, &value)?;
        }
        let parsed = parse_place(place.trim_start_matches("jdbc:"));
        let hosts = parsed.as_ref().map_or(place.rsplit('@').next(), Url::host_str);
        if hosts.is_some_and(|hosts| hosts.contains(',')) {
            return Err("it has several hosts: give the one name that leads to the primary".into());
        }
        let mut url = parsed.filter(Url::has_authority).ok_or(FORM)?;
        if !matches!(url.scheme().split('+').next(), Some("postgres" | "postgresql" | "postgis")) {
            return Err(FORM.to_owned());
        }
        if url.host_str() == Some(NO_HOST) {
            let port = url.port().map(|port| port.to_string()).unwrap_or_default();
            let parts = [
                ("user", url.username()),
                ("password", url.password().unwrap_or("")),
                ("port", &port),
            ];
            let given = parts.into_iter().filter(|(_, value)| !value.is_empty());
            let given =
                given.map(|(name, value)| (name, percent_decode_str(value).decode_utf8_lossy()));
            url = Url::parse_with_params(&format!("postgres://{}", url.path()), given)
                .map_err(|_| FORM)?;
        }
        url.query_pairs_mut().extend_pairs(&reader.for_sqlx);
        Ok(reader.finish(PgConnectOptions::from_url(&url).map_err(|_| FORM)?))
    }
}

/// libpq takes a user or a port with no host, which the standard for URLs doesn't. Such a URL gets [`NO_HOST`].
fn parse_place(place: &str) -> Option<Url> {
    let with_host = |(at, _)| {
        let url = Url::parse(&format!("{}{NO_HOST}{}", &place[..=at], &place[at + 1..])).ok()?;
        (url.host_str() == Some(NO_HOST)).then_some(url)
    };
    match Url::parse(place) {
        Err(ParseError::EmptyHost) => place.match_indices(['@', '/']).find_map(with_host),
        parsed => parsed.ok(),
    }
}

#[derive(Default)]
struct Reader {
    for_sqlx: Vec<(String, String)>,
    connect_timeout: Option<Duration>,
    search_path: Option<String>,
    /// What other parameters than `sslmode` ask for.
    tls_floors: Vec<PgSslMode>,
    has_authority: bool,
    /// Each parameter with its file's text.
    marked_files: Vec<(String, String)>,
}

impl Reader {
    fn read(&mut self, name: &str, value: &str) -> Result<(), String> {
        let is_in =
            |names: &str| names.split(' ').any(|known| name.split('[').next() == Some(known));
        let wrong = |expected: &str| format!("`{name}` takes {expected}");
        let lower = value.to_lowercase();
        match (name, lower.as_str()) {
            ("connect_timeout" | "connectTimeout", _) => {
                let seconds: i32 = value.parse().map_err(|_| wrong("a number of seconds"))?;
                // 0 means no limit, but a worker has to get round to trying again.
                self.connect_timeout =
                    (seconds > 0).then(|| Duration::from_secs(seconds.clamp(2, 300) as u64));
            }
            // Prisma's. Extensions such as citext mostly live in `public`.
            ("schema", _) => {
                self.search_path = Some(format!("\"{}\",public", value.replace('"', "\"\"")))
            }
            ("currentSchema" | "search_path", _) => self.search_path = Some(value.to_owned()),
            ("ssl" | "requiressl", "false" | "0") | ("sslaccept", "accept_invalid_certs") => {}
            ("ssl", "true" | "1" | "") | ("sslaccept", "strict") | ("sslrootcert", "system") => {
                self.tls_floors.push(PgSslMode::VerifyFull)
            }
            ("requiressl", "1") | ("ssl" | "sslmode", "no-verify") => {
                self.tls_floors.push(PgSslMode::Require)
            }
            ("ssl", mode) => {
                self.tls_floors.push(mode.parse().map_err(|_| wrong("true, false or an sslmode"))?)
            }
            ("host", hosts) if hosts.contains(',') => return Err(wrong("one host")),
            _ if is_in(IGNORED) => {}
            _ if is_in(FOR_SQLX) => {
                self.has_authority |= ["sslrootcert", "ssl-root-cert", "ssl-ca"].contains(&name);
                self.marked_files.extend(
                    is_in(PEM_FILES).then(|| Some((name.to_owned(), marked_pem(value)?))).flatten(),
                );

                self.for_sqlx.push((name.to_owned(), value.to_owned()));
            }
            (_, value) => match UNMET.iter().find(|(unmet, _)| *unmet == name) {
                Some((_, harmless)) if value.is_empty() || harmless.contains(&value) => {}
                Some(_) => {
                    return Err(format!(
                        "Lapse can't do what `{name}` asks for, and won't go without it unasked: remove it. \
                         `sslmode=verify-full` checks who the server is"
                    ));
                }
                // The name may be the end of a password with a `?` in it.
                None => return Err(unknown_parameter()),
            },
        }
        Ok(())
    }

    fn finish(mut self, mut options: PgConnectOptions) -> DatabaseUrl {
        for (name, pem) in self.marked_files {
            options = match name.as_str() {
                "sslcert" | "ssl-cert" => options.ssl_client_cert_from_pem(pem),
                "sslkey" | "ssl-key" => options.ssl_client_key_from_pem(pem),
                _ => options.ssl_root_cert_from_pem(pem.into()),
            };
        }
        // As in libpq. sqlx would not look at the authority.
        if self.has_authority && matches!(options.get_ssl_mode(), PgSslMode::Require) {
            self.tls_floors.push(PgSslMode::VerifyCa);
        }
        let stricter = |mode, floor| std::cmp::max_by_key(mode, floor, |mode| *mode as u8);
        let mode = self.tls_floors.into_iter().fold(options.get_ssl_mode(), stricter);
        let name = options.get_application_name().unwrap_or("lapse").to_owned();
        DatabaseUrl {
            options: options.ssl_mode(mode).application_name(&name),
            connect_timeout: self.connect_timeout.unwrap_or(CONNECT_TIMEOUT),
            search_path: self.search_path,
        }
    }
}

/// The text of a file that has a byte-order mark, in which sqlx would find nothing. Other files are left to sqlx, which
/// reads them anew for each connection.
fn marked_pem(path: &str) -> Option<String> {
    let bytes = std::fs::read(path)
        .ok()
        .filter(|bytes| bytes.first().is_some_and(|byte| !byte.is_ascii()))?;
    lapse_text::decode(&bytes).ok()
}

fn unknown_parameter() -> String {
    let known = FOR_SQLX.replace(' ', ", ");
    format!("it has a parameter that is none of {known}, connect_timeout, schema, search_path, ssl")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(url: &str) -> DatabaseUrl {
        url.parse().unwrap_or_else(|cause| panic!("{url}: {cause}"))
    }

    #[test]
    fn each_frameworks_form_names_the_same_database() {
        for url in [
            "postgresql+psycopg2://ann:a%26b+c@db:6432/app",
            "jdbc:postgresql://db:6432/app?user=ann&password=a%26b%2Bc&tcpKeepAlive=true",
            "postgis://ann:a&b+c@db:6432/app?connect_timeout=0&channel_binding=prefer&",
            "postgres://ann:a&b+c@:6432/app?host=db&pgbouncer=true&connection_limit=1",
        ] {
            let whole = sqlx::ConnectOptions::to_url_lossy(&read(url).options);
            assert!(whole.as_str().starts_with("postgres://ann:a%26b%2Bc@db:6432/app"), "{url}");
        }
        for url in [
            "postgresql://ann@/app?host=/run/pg",
            "postgres://ann@%2Frun%2Fpg/app",
            "postgres://ann:p@ss@?host=/run/pg",
            "postgres://:5433/app?host=/run/pg",
            "postgres:///app?host=/run/pg",
        ] {
            assert_eq!(read(url).options.get_socket(), Some(&"/run/pg".into()));
        }
        assert_eq!(read("postgres://db/app?connect_timeout=30").connect_timeout.as_secs(), 30);
    }

    #[test]
    fn what_asks_for_tls_gets_at_least_that() {
        for (query, mode) in [
            ("ssl=true", "VerifyFull"),
            ("sslmode=require&sslaccept=strict", "VerifyFull"),
            ("sslrootcert=system", "VerifyFull"),
            ("ssl=require&sslmode=verify-full", "VerifyFull"),
            ("sslmode=require&sslrootcert=ca.pem", "VerifyCa"),
            ("sslmode=require", "Require"),
            ("sslmode=no-verify", "Require"),
            ("ssl=false&sslmode=disable", "Disable"),
        ] {
            let found = read(&format!("postgres://db/app?{query}")).options.get_ssl_mode();
            assert_eq!(format!("{found:?}"), mode, "{query}");
        }
    }

    #[test]
    fn what_cannot_be_honoured_is_refused_by_name_and_nothing_else_is_quoted() {
        for (rest, cause) in [
            ("db/app?channel_binding=require", "`channel_binding`"),
            ("db/app?gssencmode=require", "`gssencmode`"),
            ("db/app?require_auth=scram-sha-256", "`require_auth`"),
            ("db/app?ssl_min_protocol_version=TLSv1.3", "`ssl_min_protocol_version`"),
            ("db/app?sslcrl=secret.crl", "`sslcrl`"),
            ("db/app?ssl=secret", "`ssl` takes"),
            ("db/app?sslmod=verify-full", "sslmode"),
            ("ann:top?secret@db/app", "none of"),
            ("one,two/app", "several hosts"),
            ("ann:secret@one:5432,two:5432/app", "several hosts"),
        ] {
            let said = format!("postgres://{rest}").parse::<DatabaseUrl>().err().unwrap();
            assert!(said.contains(cause) && !said.contains("secret"), "{said}");
        }
    }
}
