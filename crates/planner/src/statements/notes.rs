//! What a statement notes in the ledger about the rows that it changes, so that it commits with them.

use lapse_events::SubjectKind;

use super::counters;
use super::flags::noting_flags;
use super::history::{History, UNSETTLED};
use super::objects::{Taken, objects};
use crate::model::{Assignment, Dataset, LinkId, Model, OrphanKind, SecretDigest, Value};
use crate::plan::{Action, Plan, Rows, Step};
use crate::rules::lineage;
use crate::sql::{Cond, ROW, Run, Statement, joined, literal};

/// Values read from each changed row, by name, and the statements that use them.
#[derive(Default)]
pub(super) struct Notes {
    /// The values that are read from the row as it was before the change.
    pub(super) before: Vec<(String, String)>,
    pub(super) after: Vec<(String, String)>,
    /// What else shows that the new values are in place. It sees `before` as `lapse_NAME`.
    pub(super) is_new: Vec<Cond>,
    pub(super) statements: Vec<String>,
}

impl Notes {
    /// `changed` is the name of the query that gives those values.
    pub(super) fn of(plan: &Plan, step: &Step, changed: &str, history: &[History]) -> Self {
        let (mut notes, dataset) = (Self::default(), &plan.model[step.dataset]);
        if plan.is_flagging() {
            notes.after.push(named(("row_id", dataset.key_text(ROW).unwrap_or_default())));
            notes.statements.push(noting_flags(dataset, step.action));
            return notes;
        }
        notes.objects(plan, step, changed);
        notes.parents(plan.model, step, changed);
        notes.history(plan.model, step, changed, history);
        if !notes.statements.is_empty() {
            let (lineage, age) = (lineage(plan.model, step.dataset, ROW), dataset.age().start(ROW));
            notes.before.extend([("lineage", lineage), ("age", age)].map(named));
        }
        notes.counters(plan.model, step, changed);
        notes.cut_links(plan.model, step, changed);
        if step.action != Action::Disable {
            notes.rewrites(dataset, step, changed);
            notes.shells(dataset, step, changed);
            notes.sign_outs(dataset, step, changed);
        }
        notes
    }

    fn objects(&mut self, plan: &Plan, step: &Step, changed: &str) {
        let taken = objects(plan, step);
        if !taken.is_empty() {
            self.before.push(named(("names", plan.model.owner_names(step.dataset, ROW, None))));
        }
        for Taken { name, entry, keys, if_changed } in taken {
            let mut is_gone = String::new();
            if if_changed {
                is_gone = format!(" AND (key = ANY(new_{name})) IS NOT TRUE");
                self.after.push((format!("new_{name}"), keys.clone()));
            }
            self.before.push(named((name, keys)));
            self.statements.push(format!(
                "INSERT INTO lapse.objects (key, is_prefix, large_object, owners, lineage, age, run_id)\n\
             SELECT {entry}, names, lineage, age, {Run} FROM {changed}, unnest({name}) key WHERE key <> ''{is_gone}"
            ));
        }
    }

    /// Notes the parents that the rows own. Whether others own them too can only be told later, since two batches may
    /// each see the other's row.
    fn parents(&mut self, model: &Model, step: &Step, changed: &str) {
        let lets_go = |link: &&LinkId| {
            model[**link].owns_parent
                && (step.action == Action::Delete
                    || model.may_cut(&model[**link], &step.assignments))
        };
        for (index, id) in model[step.dataset].links.iter().filter(lets_go).enumerate() {
            let (link, names) = (&model[*id], format!("names_{index}"));
            let name = format!("parents_{index}");
            let (orphan, parent) = (OrphanKind::Parent(link.parent), ROW.next());
            let (key, table) = (model.key_of_entry(orphan, parent), model[link.parent].table.sql());
            let joins = link.joins(ROW, parent);
            let keys = format!("ARRAY(SELECT {key}::text FROM {table} {parent} WHERE {joins})");
            let rows = format!("{changed}, unnest({name}) key");
            let values = format!("key::text[], NULL, {names}");
            self.statements.push(noting_orphans(model, orphan, &values, &rows));
            self.before
                .extend([(name, keys), (names, model.owner_names(step.dataset, ROW, Some(*id)))]);
        }
    }

    fn history(&mut self, model: &Model, step: &Step, changed: &str, history: &[History]) {
        let own = history.iter().filter(|history| model[history.link].parent == step.dataset);
        for (index, history) in own.enumerate() {
            let (name, orphan) = (format!("history_{index}"), OrphanKind::History(history.link));
            let written = if history.is_of_deleted { "NULL" } else { UNSETTLED };
            let values = format!("{name}, {written}, '{{}}'");
            self.statements.push(noting_orphans(model, orphan, &values, changed));
            self.before.push((name, model.key_of_entry(orphan, ROW)));
        }
    }

    /// A row that stays may count for another parent afterwards, such as the ghost.
    fn counters(&mut self, model: &Model, step: &Step, changed: &str) {
        for link in counters::counted(model, step) {
            let Some(parents) = counters::parents(model, link) else { continue };
            let (old, new) = (format!("counted_{}", link.0), format!("recounted_{}", link.0));
            let mut changes = format!("SELECT unnest({old}), -1 FROM {changed}");
            if step.action != Action::Delete {
                changes += &format!(" UNION ALL SELECT unnest({new}), 1 FROM {changed}");
                self.after.push((new, parents.clone()));
            }
            self.before.push((old, parents));
            self.statements.push(counters::noting(link, &changes));
        }
    }

    fn rewrites(&mut self, dataset: &Dataset, step: &Step, changed: &str) {
        let deletes = step.action == Action::Delete;
        let rules = if deletes { &dataset.rewrite } else { &step.assignments };
        let rules = Vec::from_iter(rules.iter().filter(|rule| rule.needs_note()));
        // With no key, several rows may have one digest.
        let forgets = !dataset.key.is_empty();
        if rules.is_empty() || deletes && !forgets {
            return;
        }
        self.before.push(named(("old_digests", digests(dataset, &rules))));
        let mut forgotten = format!("SELECT unnest(old_digests) FROM {changed}");
        if !deletes {
            let random = rules.iter().filter(|rule| matches!(rule.value, Value::Random { .. }));
            // A trigger may put a live token back, which looks just like a placeholder.
            let is_new = |rule: &&Assignment| {
                Cond::Sql(format!("{} = ANY(lapse_old_digests)", dataset.digest(rule, ROW))).not()
            };
            self.is_new.extend(random.map(is_new));
            self.after.push(named(("digests", digests(dataset, &rules))));
            forgotten += &format!(" EXCEPT SELECT unnest(digests) FROM {changed}");
            self.statements.push(format!(
                "INSERT INTO lapse.rewrites SELECT unnest(digests) FROM {changed} ON CONFLICT DO NOTHING"
            ));
        }
        let forget = format!("DELETE FROM lapse.rewrites WHERE digest = ANY(ARRAY({forgotten}))");
        self.statements.extend(forgets.then_some(forget));
    }

    fn shells(&mut self, dataset: &Dataset, step: &Step, changed: &str) {
        let statement = match (step.rows, step.action) {
            (Rows::Shells, _) => format!(
                "INSERT INTO lapse.rewrites SELECT shell FROM {changed} ON CONFLICT DO NOTHING"
            ),
            (_, Action::Delete) => format!(
                "DELETE FROM lapse.rewrites WHERE digest = ANY(ARRAY(SELECT shell FROM {changed}))"
            ),
            _ => return,
        };
        if let Some(digest) = dataset.shell_digest(ROW) {
            self.before.push(named(("shell", digest)));
            self.statements.push(statement);
        }
    }

    /// An erasure ends its own subjects' sessions.
    fn sign_outs(&mut self, dataset: &Dataset, step: &Step, changed: &str) {
        let is_whole = step.action == Action::Anonymize
            && matches!(step.rows, Rows::DueForAnonymizing | Rows::Losing(_));
        if let Some(key) = dataset.id_key().filter(|_| dataset.has_sessions && is_whole) {
            self.after.push(named(("account", ROW.column(&key.column.name) + "::text")));
            self.statements.push(format!(
                "INSERT INTO lapse.sign_outs SELECT account FROM {changed} ON CONFLICT DO NOTHING"
            ));
        }
    }

    fn cut_links(&mut self, model: &Model, step: &Step, changed: &str) {
        for (index, (column, secret)) in model.secrets(step.dataset).into_iter().enumerate() {
            let [place, digest, written] =
                ["place", "digest", "written"].map(|name| format!("cut_{name}_{index}"));
            let key = format!("{place}[1], {place}[2], {place}[3]");
            if step.action == Action::Delete {
                self.statements.push(format!(
                    "DELETE FROM lapse.cut_links WHERE (dataset, column_name, row_id) IN (SELECT {key} FROM {changed})"
                ));
            } else if step.assignments.iter().any(|rule| rule.column.name == column.name) {
                self.before.push((digest.clone(), secret.recalled(column, ROW)));
                self.after.push((written.clone(), SecretDigest::written(column, ROW)));
                self.statements.push(format!(
                    "INSERT INTO lapse.cut_links SELECT {key}, {digest}, {written} FROM {changed} WHERE {digest} IS NOT NULL\n\
                     ON CONFLICT (dataset, column_name, row_id) DO UPDATE SET digest = excluded.digest, written = excluded.written"
                ));
            } else {
                continue;
            }
            self.before.push((place, format!("ARRAY[{}]", secret.place(column, ROW))));
        }
    }
}

/// `values` are an entry's key, `written` and `owners`.
fn noting_orphans(model: &Model, orphan: OrphanKind, values: &str, rows: &str) -> String {
    format!(
        "INSERT INTO lapse.loose_ends (dataset, link, key, written, owners, lineage, age, run_id)\n\
         SELECT {}, {values}, lineage, age, {Run} FROM {rows}",
        model.place_of_entry(orphan)
    )
}

fn named((name, value): (&str, String)) -> (String, String) {
    (name.to_owned(), value)
}

fn digests(dataset: &Dataset, rules: &[&Assignment]) -> String {
    let digest = |rule: &&Assignment| {
        format!("CASE WHEN {} THEN {} END", rule.is_in_place(ROW), dataset.digest(rule, ROW))
    };
    format!("array_remove(ARRAY[{}], NULL)", joined(rules.iter().map(digest), ", "))
}

/// Notes the values of those shells of this kind that, by their counts, a release before format 9 rewrote.
pub fn adopt_shells(model: &Model, kind: SubjectKind) -> Option<Statement> {
    let root = &model[model.root(kind)?];
    let key = root.id_key()?;
    let rules = Vec::from_iter(root.rewrite.iter().filter(|rule| rule.needs_note()));
    (!rules.is_empty()).then(|| {
        Statement(format!(
            "INSERT INTO lapse.rewrites SELECT unnest({}) FROM lapse.subject_counts c\n\
             JOIN {} {ROW} ON {} WHERE c.kind = '{kind}' AND c.dataset = {} AND c.anonymized > 0 AND c.deleted = 0\n\
             ON CONFLICT DO NOTHING",
            digests(root, &rules),
            key.table,
            key.of_row(ROW).is("c.id COLLATE \"default\""),
            literal(&root.name)
        ))
    })
}
