//! What a subject's own row leads to, and nothing else does: its objects, the parents that it owns, and the rows that
//! have its address. During the grace, the application may change or delete that row.

use lapse_events::SubjectKind;

use super::objects::{Taken, objects_of_row};
use crate::model::{LinkId, Model, OrphanKind};
use crate::rules::lineage;
use crate::sql::{Cond, Ids, ROW, Statement, indented};

const COLUMNS: &str = "id, dataset, link, key, is_prefix, large_object, owners, lineage, age";

impl Model {
    /// Notes that for the subjects in `$ids`. `None` if their rows lead to no such thing.
    pub fn note_subjects(&self, kind: SubjectKind) -> Option<Statement> {
        let leads = self.leads(kind)?;
        Some(Statement(format!(
            "INSERT INTO lapse.subject_notes (kind, {COLUMNS})\nSELECT '{kind}', * FROM ({leads}) leads"
        )))
    }

    /// For an erasure that begins: queues what was noted, and what the row no longer leads to.
    pub fn redeem_notes(&self, kind: SubjectKind) -> Option<Statement> {
        let leads = self.leads(kind)?;
        Some(Statement(format!(
            "WITH noted AS (DELETE FROM lapse.subject_notes WHERE kind = '{kind}' AND id = ANY({Ids}) RETURNING *),\n\
             lost AS (SELECT * FROM noted WHERE (id, ROW(dataset, link, key)::text) NOT IN (\n\
             SELECT id COLLATE \"C\", ROW(dataset, link, key)::text COLLATE \"default\" FROM ({leads}) leads ({COLUMNS}))),\n\
             orphans AS (INSERT INTO lapse.loose_ends (dataset, link, key, owners, lineage, age)\n\
             SELECT dataset, link, key, owners, lineage, age FROM lost WHERE dataset IS NOT NULL)\n\
             INSERT INTO lapse.objects (key, is_prefix, large_object, owners, lineage, age)\n\
             SELECT key[1], is_prefix, large_object, owners, lineage, age FROM lost WHERE dataset IS NULL"
        )))
    }

    /// Selects [`COLUMNS`].
    fn leads(&self, kind: SubjectKind) -> Option<String> {
        let (id, parent) = (self.root(kind)?, ROW.next());
        let (root, key) = (&self[id], self[id].id_key()?);
        let select = |entry: String, owned: Option<LinkId>, more: String, test: Cond| {
            format!(
                "SELECT given.id, {entry}, {}, {}, {}\nFROM unnest({Ids}) given (id), {} {ROW}{more}\nWHERE {}",
                self.owner_names(id, ROW, owned),
                lineage(self, id, ROW),
                root.age().start(ROW),
                key.table,
                key.names(ROW, "given.id").and(test)
            )
        };
        let of_orphan =
            |orphan, key: &str| format!("{}, {key}, false, NULL::oid", self.place_of_entry(orphan));
        let mut selects = Vec::new();
        for &link in root.links.iter().filter(|link| self[**link].owns_parent) {
            let (orphan, table) =
                (OrphanKind::Parent(self[link].parent), self.parent_of(link).table.sql());
            let keys = format!(
                ", LATERAL (SELECT {} FROM {table} {parent} WHERE {}) lapse_owned (key)",
                self.key_of_entry(orphan, parent),
                self[link].joins(ROW, parent)
            );
            selects.push(select(
                of_orphan(orphan, "lapse_owned.key"),
                Some(link),
                keys,
                Cond::TRUE,
            ));
        }
        for &link in root.children.iter().filter(|link| self.is_by_subjects_value(**link)) {
            let (orphan, pairs) = (OrphanKind::History(link), self[link].pairs.iter());
            let is_set =
                Cond::all(pairs.map(|pair| {
                    Cond::Sql(format!("{}::text <> ''", ROW.column(&pair.parent.name)))
                }));
            selects.push(select(
                of_orphan(orphan, &self.key_of_entry(orphan, ROW)),
                None,
                String::new(),
                is_set,
            ));
        }
        for Taken { entry, keys, .. } in objects_of_row(self, root) {
            let objects = format!(
                ", LATERAL (SELECT {entry} FROM unnest({keys}) key WHERE key <> '') lapse_object (key, is_prefix, oid)"
            );
            let entry = "NULL::text, NULL::text, ARRAY[lapse_object.key COLLATE \"default\"], lapse_object.is_prefix, lapse_object.oid";
            selects.push(select(entry.to_owned(), None, objects, Cond::TRUE));
        }
        (!selects.is_empty()).then(|| indented(&selects.join("\nUNION ALL\n")))
    }
}
