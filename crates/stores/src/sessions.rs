//! Sessions in Redis. It never runs KEYS, and an id is never read as a glob.

mod owners;
mod servers;

use std::collections::BTreeSet;

use lapse_policy::{Fields, KeyTemplate, Sessions};
use redis::{Client, RedisError, cmd};
use serde::{Deserialize, Serialize};

use self::owners::Field;
use self::servers::{Layout, Servers};
use crate::{Result, StoreError};

const KEYS_PER_STEP: u32 = 1000;

/// Whose sessions go: an account's, a workspace's, or one member's in one workspace.
#[derive(Clone, Copy, Debug)]
pub struct Owner<'a> {
    pub account: Option<&'a str>,
    pub workspace: Option<&'a str>,
}

pub struct Redis(Client);

pub struct Connection(Servers);

/// How far the revoking of one owner's sessions has come. The default is the start.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Progress {
    cursor: u64,
    /// The index in `layout` of the node that is being scanned.
    node: usize,
    layout: Layout,
}

/// What one step has done.
#[derive(Default)]
pub struct Revoked {
    /// Where the next one starts, or `None` after the last.
    pub next: Option<Progress>,
    /// Whether it has left a session that may be the owner's, since it couldn't read whose that is.
    pub has_unreadable: bool,
}

impl From<RedisError> for StoreError {
    fn from(error: RedisError) -> Self {
        // Only an I/O error is reported in full, since a server's reply may quote a key.
        let cause = match error.is_io_error() {
            true => error.to_string(),
            false => error.code().unwrap_or(error.category()).to_owned(),
        };
        Self(format!("the server in REDIS_URL: {cause}"))
    }
}

impl Redis {
    /// Makes no connection yet.
    pub fn new(url: &str) -> Result<Self> {
        let expected = "expected redis://user:password@host:6379/0, or rediss://";
        Client::open(url).map(Self).map_err(|_| StoreError::new(expected))
    }

    pub async fn connect(&self) -> Result<Connection> {
        Servers::connect(&self.0).await.map(Connection)
    }
}

impl Owner<'_> {
    /// Whether the section can select this owner's keys alone. If not, other people's would go too.
    pub fn is_told_apart_by(self, sessions: &Sessions) -> bool {
        let names = |id: &str| sessions.names(id);
        let is_exact = names("account_id") == self.account.is_some()
            && names("workspace_id") == self.workspace.is_some();
        let is_known = (self.account.is_none() || names("account_id"))
            && (self.workspace.is_none() || names("workspace_id"));
        is_exact || (is_known && sessions.index.is_none())
    }

    fn fill(self, template: &KeyTemplate, spell: fn(&str) -> String) -> String {
        template.fill(|name| {
            let id = if name == "account_id" { self.account } else { self.workspace };
            id.map_or("*".to_owned(), spell)
        })
    }
}

impl Connection {
    /// Does one bounded step.
    pub async fn revoke_some(
        &mut self,
        sessions: &Sessions,
        owner: Owner<'_>,
        from: &Progress,
    ) -> Result<Revoked> {
        match (&sessions.index, &sessions.pattern) {
            (Some(index), _) => {
                let index = owner.fill(index, str::to_owned);
                let key = sessions.key.as_ref();
                let cursor = self.revoke_indexed(&index, key, from.cursor).await?;
                let next = (cursor != 0).then(|| Progress { cursor, ..Progress::default() });
                Ok(Revoked { next, has_unreadable: false })
            }
            (None, Some(pattern)) => {
                self.scan(pattern, &sessions.fields, owner, from.clone()).await
            }
            (None, None) => Ok(Revoked::default()),
        }
    }

    async fn scan(
        &mut self,
        pattern: &KeyTemplate,
        fields: &Fields,
        owner: Owner<'_>,
        mut at: Progress,
    ) -> Result<Revoked> {
        if (at.node, at.cursor) == (0, 0) {
            at.layout = self.0.layout().await?;
        }
        let slot = at.layout.slot(at.node).unwrap_or_default();
        let mut scan = cmd("SCAN");
        scan.arg(at.cursor).arg("MATCH").arg(owner.fill(pattern, escaped));
        scan.arg("COUNT").arg(KEYS_PER_STEP);
        let (next, mut keys): (u64, Vec<Vec<u8>>) = self.0.query_at(slot, &scan).await?;
        let ids = [(&fields.account_id, owner.account), (&fields.workspace_id, owner.workspace)];
        let mut unreadable = BTreeSet::new();
        for (field, id) in ids {
            if let (Some(field), Some(id), false) = (field, id, keys.is_empty()) {
                let values = self.fields(slot, &keys, field).await?;
                let may_be_own = |(key, value): (Vec<u8>, Field)| match value {
                    Field::Id(own) => (own == id).then_some(key),
                    Field::Absent => None,
                    Field::Unreadable => {
                        unreadable.insert(key.clone());
                        Some(key)
                    }
                };
                keys = keys.into_iter().zip(values).filter_map(may_be_own).collect();
            }
        }
        let has_unreadable = keys.extract_if(.., |key| unreadable.contains(key)).count() > 0;
        self.unlink(&keys).await?;

        at.cursor = next;
        at.node += usize::from(at.cursor == 0);
        if at.layout.slot(at.node).is_some() {
            return Ok(Revoked { next: Some(at), has_unreadable });
        }
        // A failover or a resharding may have taken keys past the scan.
        Ok(Revoked {
            next: (self.0.layout().await? != at.layout).then(Progress::default),
            has_unreadable,
        })
    }

    /// The index goes last, so that a crash loses track of no session.
    async fn revoke_indexed(
        &mut self,
        index: &str,
        key: Option<&KeyTemplate>,
        cursor: u64,
    ) -> Result<u64> {
        let kind: String = self.0.query(cmd("TYPE").arg(index)).await?;
        let (next, members): (u64, Vec<Vec<u8>>) = match kind.as_str() {
            "none" => return Ok(0),
            "string" => (0, vec![self.0.query(cmd("GET").arg(index)).await?]),
            "list" => {
                let last = cursor + u64::from(KEYS_PER_STEP) - 1;
                let members: Vec<_> =
                    self.0.query(cmd("LRANGE").arg(index).arg(cursor).arg(last)).await?;
                (if members.is_empty() { 0 } else { last + 1 }, members)
            }
            "set" | "zset" | "hash" => {
                let mut scan = cmd(&format!("{}SCAN", kind[..1].to_uppercase()));
                scan.arg(index).arg(cursor).arg("COUNT").arg(KEYS_PER_STEP);
                let (next, found): (_, Vec<_>) = self.0.query(&scan).await?;
                // ZSCAN and HSCAN follow each member with its score or value.
                (next, found.into_iter().step_by(if kind == "set" { 1 } else { 2 }).collect())
            }
            _ => return Err(StoreError(format!("a session index in Redis is a {kind}"))),
        };
        let (before, after) = key.and_then(|key| key.0.split_once("{member}")).unwrap_or_default();
        let keys = members.iter().map(|own| [before.as_bytes(), own, after.as_bytes()].concat());
        self.unlink(&Vec::from_iter(keys)).await?;
        if next == 0 {
            self.unlink(&[index.into()]).await?;
        }
        Ok(next)
    }

    /// Each key's value for a hash field, or for a dotted path into its JSON.
    async fn fields(&mut self, slot: u16, keys: &[Vec<u8>], field: &str) -> Result<Vec<Field>> {
        let mut types = redis::pipe();
        keys.iter().for_each(|key| _ = types.cmd("TYPE").arg(key));
        let types: Vec<String> = self.0.query_all_at(slot, types).await?;
        let mut reads = redis::pipe();
        for (key, kind) in keys.iter().zip(&types) {
            // Unlike GET, MGET gives nil for a key of another type.
            match kind.as_str() {
                "hash" => reads.cmd("HMGET").arg(key).arg(field),
                _ => reads.cmd("MGET").arg(key),
            };
        }
        let values: Vec<Vec<Option<Vec<u8>>>> = self.0.query_all_at(slot, reads).await?;
        let read = |(mut value, kind): (Vec<Option<Vec<u8>>>, &String)| match (
            kind.as_str(),
            value.pop().flatten(),
        ) {
            ("hash", Some(value)) => Field::of_text(value),
            ("string", Some(value)) => Field::of_json(&value, field),
            // It has no such field, or has just expired.
            ("hash" | "string" | "none", None) => Field::Absent,
            _ => Field::Unreadable,
        };
        Ok(values.into_iter().zip(&types).map(read).collect())
    }

    async fn unlink(&mut self, keys: &[Vec<u8>]) -> Result<()> {
        if keys.is_empty() { Ok(()) } else { self.0.query(cmd("UNLINK").arg(keys)).await }
    }
}

fn escaped(id: &str) -> String {
    let escape = |c: char| if "*?[]\\".contains(c) { format!("\\{c}") } else { c.into() };
    id.chars().map(escape).collect()
}
