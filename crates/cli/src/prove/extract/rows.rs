//! Writes an account's rows of one dataset as a JSON array.

use std::collections::BTreeMap;

use anyhow::Result;
use futures_util::TryStreamExt;
use lapse_inspector::disclosure::{Omission, Reason};
use lapse_inspector::extract::{Extraction, Scrubbed, Scrubber, Selection, are_mostly_secrets};
use lapse_ledger::{DbError, Tx};
use lapse_planner::model::DatasetId;
use lapse_rulebook::Values;
use serde_json::json;
use sqlx::Row;

use super::archive::Archive;

/// Deflating is slow on small writes.
const BUFFER: usize = 64 * 1024;

pub(super) struct Reader<'a> {
    extraction: &'a Extraction<'a>,
    scrubber: Scrubber<'a>,
    values: Values<'a>,
}

#[derive(Default)]
pub(super) struct Written {
    pub(super) rows: i64,
    pub(super) left_out: i64,
    pub(super) omissions: Vec<Omission>,
    /// What the rows name, each like `file:KEY`.
    pub(super) objects: Vec<String>,
    /// The rows that turned out to be about something withheld.
    dropped: i64,
    /// For each column, how many values have lost a secret, and how many a copy of something withheld.
    scrubbed: BTreeMap<String, [i64; 2]>,
    buffer: String,
}

impl<'a> Reader<'a> {
    pub(super) async fn new(
        tx: &mut Tx,
        extraction: &'a Extraction<'a>,
        values: Values<'a>,
    ) -> Result<Self> {
        let mut secrets = Vec::new();
        for query in extraction.datasets().filter_map(|id| extraction.secrets(id)) {
            secrets.extend(values.column::<String>(tx, &query).await?);
        }
        Ok(Self { extraction, scrubber: Scrubber::new(extraction.disclosure, secrets)?, values })
    }

    /// The archive gets the entry only if there is a row for it.
    pub(super) async fn write(
        &self,
        tx: &mut Tx,
        id: DatasetId,
        archive: &mut Archive,
        entry: &str,
    ) -> Result<Written> {
        let (extraction, values, mut written) = (self.extraction, self.values, Written::default());
        let related = values.count(tx, &extraction.count_related(id)).await?;
        if related == 0 {
            return Ok(written);
        } else if let Some(whole) = extraction.disclosure.of_dataset(id) {
            let omissions = vec![Omission { count: Some(related), ..whole.clone() }];
            return Ok(Written { left_out: related, omissions, ..written });
        }
        let ((named, mut omissions), mut columns) = (extraction.columns(id), Vec::new());
        for column in named {
            match extraction.sample(id, column) {
                Some((query, omission))
                    if are_mostly_secrets(&values.column(tx, &query).await?) =>
                {
                    omissions.push(omission)
                }
                _ => columns.push(column),
            }
        }
        let is_the_account = extraction.disclosure.model[id].kind.is_some();
        for selection in extraction.selections(id, &columns) {
            let mut rows = values.stream(tx, &selection.rows)?;
            while let Some(row) = rows.try_next().await.map_err(DbError::from)? {
                let mut fields = Vec::new();
                for (place, field) in selection.fields.iter().enumerate() {
                    let json = row.try_get::<Option<&str>, _>(place).map_err(DbError::from)?;
                    fields.push((field.name.as_str(), json.unwrap_or("null")));
                }
                if !is_the_account && self.scrubber.is_about_withheld(&fields) {
                    written.dropped += 1;
                    continue;
                } else if written.rows == 0 {
                    archive.entry(entry, None)?;
                }
                written
                    .objects
                    .extend(row.try_get::<Vec<String>, _>(fields.len()).map_err(DbError::from)?);
                self.add(&mut written, &selection, &fields);
                if written.buffer.len() > BUFFER {
                    archive.append(&std::mem::take(&mut written.buffer))?;
                }
            }
        }
        written.left_out = related - written.rows;
        if written.rows > 0 {
            archive.append(&(std::mem::take(&mut written.buffer) + "\n]\n"))?;
            written.omissions = omissions;
        }
        self.explain(tx, id, &mut written).await.map(|()| written)
    }

    fn add(&self, written: &mut Written, selection: &Selection, fields: &[(&str, &str)]) {
        written.buffer += if written.rows > 0 { ",\n  {" } else { "[\n  {" };
        for (place, (name, json)) in fields.iter().enumerate() {
            let mut found = Scrubbed::default();
            let value = self.scrubber.value(json, selection.fields[place].is_trusted, &mut found);
            written.buffer +=
                &format!("{}\n    {}: {value}", if place > 0 { "," } else { "" }, json!(name));
            if found.has_secret || found.has_copy {
                let [secrets, copies] = written.scrubbed.entry((*name).to_owned()).or_default();
                *secrets += i64::from(found.has_secret);
                *copies += i64::from(found.has_copy);
            }
        }
        written.buffer += "\n  }";
        written.rows += 1;
    }

    /// Adds the omissions of rows, and of parts of values.
    async fn explain(&self, tx: &mut Tx, id: DatasetId, written: &mut Written) -> Result<()> {
        let (disclosure, mut all) = (self.extraction.disclosure, Vec::new());
        let place = &disclosure.model[id].name;
        let rows = |count, reason, line| Omission {
            place: place.clone(),
            count: Some(count),
            reason,
            line,
        };
        let mut unexplained = written.left_out - written.dropped;
        if unexplained > 0 {
            for (query, line) in self.extraction.remedies(id) {
                let count = self.values.count(tx, &query).await?;
                unexplained -= count;
                all.push(rows(count, Reason::Others, Some(line)));
            }
        }
        all.extend([
            rows(unexplained, Reason::Parent, None),
            rows(written.dropped, Reason::Copy, None),
        ]);
        for (column, [secrets, copies]) in &written.scrubbed {
            let secret = Omission {
                count: Some(*secrets),
                ..disclosure.omit_column(id, column, Reason::Secret)
            };
            all.push(Omission {
                count: Some(*copies),
                reason: Reason::Copy,
                line: None,
                ..secret.clone()
            });
            all.push(secret);
        }
        written.omissions.extend(all.into_iter().filter(|own| own.count > Some(0)));
        Ok(())
    }
}
