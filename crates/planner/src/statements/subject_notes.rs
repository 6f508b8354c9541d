//! What a subject's own row leads to, and nothing else does: its objects, the parents that it owns, and the rows that
//! have its address. During the grace, the application may change or delete that row. A `first` participant may
//! delete any row below it too.

use lapse_events::SubjectKind;

use super::addresses::{any_of, is_among};
use super::objects::{Taken, objects_of_row};
use crate::model::{DatasetId, LinkId, Model, OrphanKind, Pair};
use crate::plan::Plan;
use crate::rules::{Holds, lineage};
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
        let is_lost = self.leads(kind).map(|leads| {
            Cond::Sql(format!(
                "(id, ROW(dataset, link, key)::text) NOT IN (\n\
                 SELECT id COLLATE \"C\", ROW(dataset, link, key)::text COLLATE \"default\" FROM ({leads}) leads ({COLUMNS}))"
            ))
        });
        let is_lost = is_lost.or(self.has_first.then_some(Cond::TRUE))?;
        Some(Statement(format!(
            "WITH noted AS (DELETE FROM lapse.subject_notes WHERE kind = '{kind}' AND id = ANY({Ids}) RETURNING *),\n\
             lost AS (SELECT * FROM noted WHERE {is_lost}),\n\
             orphans AS (INSERT INTO lapse.loose_ends (dataset, link, key, owners, lineage, age)\n\
             SELECT dataset, link, key, owners, lineage, age FROM lost WHERE dataset IS NOT NULL)\n\
             INSERT INTO lapse.objects (key, is_prefix, large_object, owners, lineage, age)\n\
             SELECT key[1], is_prefix, large_object, owners, lineage, age FROM lost WHERE dataset IS NULL"
        )))
    }

    /// Selects [`COLUMNS`].
    fn leads(&self, kind: SubjectKind) -> Option<String> {
        let id = self.root(kind)?;
        let is_given = self[id].id_key()?.names(ROW, "given.id");
        let loose = self[id].children.iter().filter(|link| self.is_by_subjects_value(**link));
        let is_set = |link: &LinkId| {
            let is_set =
                |pair: &Pair| Cond::Sql(format!("{}::text <> ''", ROW.column(&pair.parent.name)));
            (*link, Cond::all(self[*link].pairs.iter().map(is_set)))
        };
        let selects = self.leads_from(id, &is_given, loose.map(is_set).collect());
        (!selects.is_empty()).then(|| indented(&selects.join("\nUNION ALL\n")))
    }

    /// Queries for what these `rows` of a dataset lead to. `loose` has the links whose children are noted, each with a further
    /// condition on the row.
    fn leads_from(&self, id: DatasetId, rows: &Cond, loose: Vec<(LinkId, Cond)>) -> Vec<String> {
        let (dataset, parent) = (&self[id], ROW.next());
        let select = |entry: String, owned: Option<LinkId>, more: String, test: Cond| {
            format!(
                "SELECT given.id, {entry}, {}, {}, {}\nFROM unnest({Ids}) given (id), {} {ROW}{more}\nWHERE {}",
                self.owner_names(id, ROW, owned),
                lineage(self, id, ROW),
                dataset.age().start(ROW),
                dataset.table.sql(),
                rows.clone().and(test)
            )
        };
        let of_orphan =
            |orphan, key: &str| format!("{}, {key}, false, NULL::oid", self.place_of_entry(orphan));
        let mut selects = Vec::new();
        for &link in dataset.links.iter().filter(|link| self[**link].owns_parent) {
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
        for (link, test) in loose {
            let orphan = OrphanKind::History(link);
            selects.push(select(
                of_orphan(orphan, &self.key_of_entry(orphan, ROW)),
                None,
                String::new(),
                test,
            ));
        }
        for Taken { entry, keys, .. } in objects_of_row(self, dataset) {
            let objects = format!(
                ", LATERAL (SELECT {entry} FROM unnest({keys}) key WHERE key <> '') lapse_object (key, is_prefix, oid)"
            );
            let entry = "NULL::text, NULL::text, ARRAY[lapse_object.key COLLATE \"default\"], lapse_object.is_prefix, lapse_object.oid";
            selects.push(select(entry.to_owned(), None, objects, Cond::TRUE));
        }
        selects
    }
}

/// Before the application deletes the one subject in `$ids`: notes what each of the rows that the erasure would take leads to.
pub fn note_all_below(plan: &Plan, holds: &Holds) -> Vec<Statement> {
    let note = |(kind, leads)| {
        Statement(format!(
            "INSERT INTO lapse.subject_notes (kind, {COLUMNS})\nSELECT '{kind}', * FROM ({leads}) leads"
        ))
    };
    leads_below(plan, holds).into_iter().map(note).collect()
}

/// Afterwards: forgets the notes of the rows that it has left, since the erasure finds those by their links.
pub fn forget_notes_in_reach(plan: &Plan, holds: &Holds) -> Vec<Statement> {
    let forget = |(kind, leads)| {
        Statement(format!(
            "DELETE FROM lapse.subject_notes WHERE kind = '{kind}' AND id = ANY({Ids}) AND ROW(dataset, link, key)::text IN (\n\
             SELECT ROW(dataset, link, key)::text COLLATE \"default\" FROM ({leads}) leads ({COLUMNS}))"
        ))
    };
    leads_below(plan, holds).into_iter().map(forget).collect()
}

fn leads_below(plan: &Plan, holds: &Holds) -> Vec<(SubjectKind, String)> {
    let (model, deletion) = (plan.model, &plan.deletion);
    let of_dataset = |id: DatasetId| {
        let ways = deletion.rows_of(id, &holds.periods).selections(ROW);
        if ways.is_empty() {
            return Vec::new();
        }
        // A child that has the subject's id is found without its parent.
        let is_loose =
            |link: &&LinkId| model.may_be_forgotten(**link) && !deletion.holds_subject_id(**link);
        let has_child = |link: &LinkId| (*link, model.has_child(&[*link], ROW));
        let loose = model[id].children.iter().filter(is_loose).map(has_child).collect();
        model.leads_from(id, &is_among(&any_of(&model[id], ways)), loose)
    };
    let leads = model.ids().filter(|id| deletion.reaches(*id)).flat_map(of_dataset);
    leads.filter_map(|leads| Some((plan.subjects()?, leads))).collect()
}
