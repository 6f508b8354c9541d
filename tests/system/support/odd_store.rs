//! An S3 server on loopback with the habits of other stores than Amazon's, which moto doesn't have.

use std::collections::{BTreeSet, HashMap};
use std::io::Write;
use std::net::TcpListener;
use std::sync::{Arc, Mutex};

use super::http::Request;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Habit {
    /// Two empty pages come before each that has a key.
    EmptyPages,
    /// The same in a bucket with versions, whose markers are no keys.
    EmptyPagesOfVersions,
    IgnoresStartAfter,
    NeedsMd5,
    NoBulkDelete,
    /// Answers a bulk delete with 200, and does nothing.
    IgnoresBulkDelete,
    TruncatesWithNoToken,
    OmitsIsTruncated,
    IgnoresPrefix,
    /// Fails each request that names the key `f/refused.png`.
    RefusesAKey,
}

pub struct OddStore {
    pub url: String,
    state: Arc<Mutex<State>>,
}

struct State {
    habit: Habit,
    keys: BTreeSet<String>,
    single_deletes: usize,
    listings_from_the_start: usize,
}

impl OddStore {
    pub fn start(habit: Habit, keys: &[&str]) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let keys = keys.iter().map(|key| key.to_string()).collect();
        let state = Arc::new(Mutex::new(State {
            habit,
            keys,
            single_deletes: 0,
            listings_from_the_start: 0,
        }));
        let store = Self {
            url: format!("http://{}", listener.local_addr().unwrap()),
            state: state.clone(),
        };
        std::thread::spawn(move || {
            for mut client in listener.incoming().flatten() {
                let Some(request) = Request::read(&client) else { continue };
                let (status, body) = state.lock().unwrap().answer(&request);
                let _ = write!(
                    client,
                    "HTTP/1.1 {status} -\r\ncontent-length: {}\r\nconnection: close\r\n\r\n{body}",
                    body.len()
                );
            }
        });
        store
    }

    pub fn keys(&self) -> String {
        Vec::from_iter(self.state.lock().unwrap().keys.clone()).join(" ")
    }

    pub fn listings_from_the_start(&self) -> usize {
        self.state.lock().unwrap().listings_from_the_start
    }

    pub fn single_deletes(&self) -> usize {
        self.state.lock().unwrap().single_deletes
    }
}

impl State {
    fn answer(&mut self, request: &Request) -> (u16, String) {
        let url = url::Url::parse(&format!("http://store{}", request.target)).unwrap();
        let query: HashMap<String, String> = url.query_pairs().into_owned().collect();
        let error = |status, code| (status, format!("<Error><Code>{code}</Code></Error>"));
        match (request.method.as_str(), self.habit) {
            (_, Habit::RefusesAKey)
                if format!("{url}{}", String::from_utf8_lossy(&request.body))
                    .contains("refused") =>
            {
                error(403, "AccessDenied")
            }
            ("GET", habit) if query.contains_key("versioning") => {
                let status = if habit == Habit::EmptyPagesOfVersions {
                    "<Status>Enabled</Status>"
                } else {
                    ""
                };
                (200, format!("<VersioningConfiguration>{status}</VersioningConfiguration>"))
            }
            ("GET", Habit::NoBulkDelete) if query.contains_key("uploads") => {
                error(501, "NotImplemented")
            }
            ("GET", _) if query.contains_key("uploads") => (200, "<ListBucketResult/>".into()),
            ("GET", _) => (200, self.list(&query)),
            ("POST", Habit::NoBulkDelete) => error(400, "InvalidArgument"),
            ("POST", Habit::NeedsMd5) if !request.headers.contains_key("content-md5") => {
                error(400, "MissingContentMD5")
            }
            ("POST", Habit::IgnoresBulkDelete) => (200, "<DeleteResult/>".into()),
            ("POST", _) => {
                let body = String::from_utf8_lossy(&request.body);
                let named = body
                    .split("<Object>")
                    .skip(1)
                    .map(|rest| rest.split("</Object>").next().unwrap());
                let deleted = named.map(|object| {
                    self.keys.retain(|key| !object.contains(&format!("<Key>{key}</Key>")));
                    format!("<Deleted>{object}</Deleted>")
                });
                (200, format!("<DeleteResult>{}</DeleteResult>", deleted.collect::<String>()))
            }
            _ => {
                self.single_deletes += 1;
                let was_there = self.keys.remove(url.path().splitn(3, '/').last().unwrap());
                if was_there { (204, String::new()) } else { error(404, "NoSuchKey") }
            }
        }
    }

    /// One key to a page. A token is the last key, a bar, and how many empty pages have come since.
    fn list(&mut self, query: &HashMap<String, String>) -> String {
        let get = |name: &str| query.get(name).map(String::as_str);
        let start = get("start-after").filter(|_| self.habit != Habit::IgnoresStartAfter);
        let from = get("continuation-token").or(get("key-marker")).or(start).unwrap_or_default();
        self.listings_from_the_start += usize::from(from.is_empty());
        let (after, empty) =
            from.split_once('|').map_or((from, 0), |(key, count)| (key, count.parse().unwrap()));
        let prefix =
            get("prefix").filter(|_| self.habit != Habit::IgnoresPrefix).unwrap_or_default();
        let key = self.keys.iter().find(|key| key.starts_with(prefix) && key.as_str() > after);
        let (root, item, next) = match query.contains_key("versions") {
            true => ("ListVersionsResult", "Version", "NextKeyMarker"),
            false => ("ListBucketResult", "Contents", "NextContinuationToken"),
        };
        let more = |token| format!("<IsTruncated>true</IsTruncated><{next}>{token}</{next}>");
        let inside = match (self.habit, key) {
            (Habit::TruncatesWithNoToken, _) => "<IsTruncated>true</IsTruncated>".to_owned(),
            (Habit::OmitsIsTruncated, _) => String::new(),
            (Habit::EmptyPages | Habit::EmptyPagesOfVersions, _) if empty < 2 => {
                more(format!("{after}|{}", empty + 1))
            }
            (_, Some(key)) => {
                more(format!("{key}|0"))
                    + &format!("<{item}><Key>{key}</Key><VersionId>1</VersionId></{item}>")
            }
            (_, None) => "<IsTruncated>false</IsTruncated>".to_owned(),
        };
        format!("<{root}>{inside}</{root}>")
    }
}
