//! Questions about the accounts' and workspaces' own rows. Ids are as the ledger spells them.

use lapse_events::SubjectKind;
use lapse_policy::OnDelete;

use super::addresses::is_listed;
use crate::model::{Assignment, Dataset, LinkId, Model};
use crate::plan::Plan;
use crate::rules::{Holds, heirs, lineage};
use crate::sql::{Asked, Cond, Ids, Keys, ROW, Statement, joined, literal};

impl Model {
    /// For each of `$ids` that names a row: selects it, its row's spelling and creation time, whether
    /// that row is an heir's, and whether it is a shell that has been written to.
    pub fn subject_rows(&self, kind: SubjectKind) -> Option<Statement> {
        let root = &self[self.root(kind)?];
        let key = root.id_key()?;
        Some(Statement(format!(
            "SELECT given.id, {}::text AS spelling, {} AT TIME ZONE 'UTC' AS created, {} AS is_heir, {} AS is_revived\n\
             FROM unnest({Ids}) given (id) JOIN {} {ROW} ON {}\n\
             LEFT JOIN lapse.subjects s ON s.kind = '{kind}' AND s.id = given.id",
            ROW.column(&key.column.name),
            heirs::birth(root, ROW),
            heirs::is_heir(root, ROW).is_true(),
            heirs::is_revived(root, ROW).is_true(),
            key.table,
            key.names(ROW, "given.id")
        )))
    }

    /// Counts the subjects that there were 24 hours ago, or have come since. Past a million it takes PostgreSQL's estimate.
    pub fn population(&self, kind: SubjectKind) -> Option<Statement> {
        let table = &self[self.root(kind)?].table;
        let stores = joined(table.with_partitions().iter().map(u32::to_string), ", ");
        Some(Statement(format!(
            "SELECT CASE WHEN found < 1000000 THEN found ELSE greatest(found, (
                 SELECT sum(reltuples)::bigint FROM pg_class WHERE oid IN ({stores}) AND relkind = 'r')) END + (
                 SELECT count(*) FILTER (WHERE gone_at > since) - count(*) FILTER (WHERE has_shell AND erased_at <= since)
                 FROM lapse.subjects, (SELECT lapse.now() - interval '24 hours') ago (since) WHERE kind = '{kind}')
             FROM (SELECT count(*) FROM (SELECT FROM {} LIMIT 1000000) sample) counted (found)",
            table.sql()
        )))
    }

    /// Whether a subject's row says when it was created.
    pub fn is_dated(&self, kind: SubjectKind) -> bool {
        self.root(kind).is_some_and(|root| self[root].created.is_set())
    }

    /// Selects each of `$ids` that has a row, with the digests of those columns that are anonymized.
    pub fn shells(&self, kind: SubjectKind) -> Option<Statement> {
        let root = Some(&self[self.root(kind)?]).filter(|root| !root.rewrite.is_empty())?;
        let field = |rule: &Assignment| {
            let (name, digest) = (literal(&rule.column.name), heirs::shell_digest(rule, ROW));
            format!("{name}, CASE WHEN {} THEN {digest} END", rule.is_in_place(ROW))
        };
        let fields = joined(root.rewrite.iter().map(field), ", ");
        select_given(
            root,
            &format!(", jsonb_strip_nulls(jsonb_object(ARRAY[{fields}]))"),
            Cond::TRUE,
        )
    }

    /// If the subject in `$ids` has a row: selects whether that was created after `$asked`, or NULL if that can't be told.
    pub fn is_newer(&self, kind: SubjectKind) -> Option<Statement> {
        let root = &self[self.root(kind)?];
        let is_newer = format!("{} > {Asked}", root.created.value(ROW));
        let (table, is_subject) = (root.table.sql(), root.id_value(ROW)?.is_among(Ids));
        Some(Statement(format!("SELECT {is_newer} FROM {table} {ROW} WHERE {is_subject}")))
    }

    /// Selects each of `$ids` with its row's lineage. `None` if nothing can be above the row.
    pub fn lineages(&self, kind: SubjectKind) -> Option<Statement> {
        let id = self.root(kind).filter(|id| !self[*id].links.is_empty())?;
        select_given(&self[id], &format!(", {}", lineage(self, id, ROW)), Cond::TRUE)
    }

    /// Selects those of `$ids` of whose rows a hold or an order keeps some. `None` if nothing is protected.
    pub fn pinned(&self, kind: SubjectKind, holds: &Holds) -> Option<Statement> {
        let id = self.root(kind)?;
        let is_pinned = Some(holds.cover_or_pin(id, ROW)).filter(|test| *test != Cond::FALSE)?;
        select_given(&self[id], "", is_pinned)
    }

    /// For each dataset that could have some: selects those of `$ids` that have rows there which could be
    /// their own or their heir's.
    pub fn disputed(&self, kind: SubjectKind) -> Vec<(&str, Statement)> {
        let Some(root) = self.root(kind) else { return Vec::new() };
        let is_open =
            |link: &LinkId| self.can_dangle(*link) && self[*link].on_delete != OnDelete::Keep;
        let disputed = |link| {
            let rows = select_given(&self[root], "", heirs::disputed(self, link))?;
            Some((self.child_of(link).name.as_str(), rows))
        };
        self[root].children.iter().copied().filter(is_open).filter_map(disputed).collect()
    }
}

fn select_given(root: &Dataset, more_columns: &str, condition: Cond) -> Option<Statement> {
    let key = root.id_key()?;
    Some(Statement(format!(
        "SELECT given.id{more_columns} FROM unnest({Ids}) given (id), {} {ROW}\nWHERE {}",
        key.table,
        key.names(ROW, "given.id").and(condition)
    )))
}

/// Selects the ids of the accounts that the workspaces in `$ids` take with them, or only those of them in
/// `$batch`. `None` if they take none.
pub fn taken_accounts(plan: &Plan, holds: &Holds, only_in_batch: bool) -> Option<Statement> {
    let model = plan.model;
    let accounts = model.root(SubjectKind::Account)?;
    if plan.subjects() != Some(SubjectKind::Workspace) || !plan.deletion.reaches(accounts) {
        return None;
    }
    let rows = plan.deletion.rows_of(accounts, &holds.periods);
    let selections = match only_in_batch {
        true => vec![is_listed(ROW).and(rows.test_in_batch(ROW, &is_listed(ROW)))],
        false => rows.selections(ROW),
    };
    let id = model[accounts].id_value(ROW)?.text;
    Statement::union(selections.iter().map(|rows| model[accounts].select(&id, rows)))
}

/// Selects those of the accounts in `$keys` that have a row which the workspaces in `$ids` would not take. A shell that
/// has lost its link to them is still theirs.
pub fn moved_accounts(plan: &Plan) -> Option<Statement> {
    let (model, holds) = (plan.model, Holds::disregarded(plan.model));
    let id = model.root(SubjectKind::Account).filter(|id| plan.deletion.reaches(*id))?;
    let (root, key) = (&model[id], model[id].id_key()?);
    let is_taken = plan.deletion.rows_of(id, &holds.periods).test(ROW);
    let cut = root.links.iter().filter(|link| model.is_cleared_in_shell(**link));
    let is_cut = Cond::any(cut.map(|link| model[*link].is_set(ROW).not()));
    let is_shell = is_cut.and(root.has_written(&model.shell_rewrite(id), ROW));
    Some(Statement(format!(
        "SELECT given.id FROM unnest({Keys}) given (id), {} {ROW}\nWHERE {}",
        key.table,
        Cond::all([key.names(ROW, "given.id"), is_taken.not(), is_shell.not()])
    )))
}
