//! Telling a subject from its *heir*, a later owner of its id. `s` is the subject's row in the ledger.

use lapse_events::SubjectKind;

use crate::model::{Assignment, Dataset, LinkId, Model};
use crate::sql::{Cond, Ids, ROW, Row, literal};

const HEIR: Row = Row::Named("heir");

/// When the row was created, as a UTC `timestamp`. NULL where Lapse itself could have changed that.
pub(crate) fn birth(root: &Dataset, row: Row) -> String {
    let is_rewritten =
        |name: &str| root.rewrite.iter().chain(&root.clear).any(|rule| rule.column.name == name);
    match root.created.is_set() && !root.created.columns().any(is_rewritten) {
        true => format!("(CASE WHEN isfinite({0}) THEN {0} END)", root.created.value(row)),
        false => "NULL::timestamp".to_owned(),
    }
}

/// Whether a row that has the id of `s` is an heir's.
pub(crate) fn is_heir(root: &Dataset, row: Row) -> Cond {
    let is_newer = format!("{} > s.known_at AT TIME ZONE 'UTC'", birth(root, row));
    let is_later = Cond::any(["s.gone_at IS NOT NULL".to_owned(), is_newer].map(Cond::Sql));
    Cond::any([is_later, is_revived(root, row)])
}

/// Whether the application has written over something that Lapse left in the shell of `s`, as when the person signs in
/// again. A value that a newer policy asks for is Lapse's own.
pub(crate) fn is_revived(root: &Dataset, row: Row) -> Cond {
    Cond::any(root.rewrite.iter().map(|rule| {
        let differs =
            format!("s.shell ->> {} <> {}", literal(&rule.column.name), shell_digest(rule, row));
        Cond::Sql(differs).and(rule.is_in_place(row).not())
    }))
}

/// What `lapse.subjects.shell` has for the rule's column.
pub(crate) fn shell_digest(rule: &Assignment, row: Row) -> String {
    format!("md5(ROW({})::text COLLATE \"C\")", row.column(&rule.column.name))
}

fn subjects(kind: SubjectKind, condition: Cond) -> String {
    let is_begun = format!(
        "s.kind = '{kind}' AND s.id = ANY({Ids}) AND s.state IN ('erasing', 'deferred', 'erased')"
    );
    let rows = Cond::Sql(is_begun).and(condition);
    format!("ARRAY(SELECT s.id COLLATE \"default\" FROM lapse.subjects s WHERE {rows})")
}

/// Those of `$ids` whose erasure has begun, and to whom every row with their id belongs. An account that its
/// workspace takes is left to that workspace's plan while its row is there.
pub(crate) fn heirless(kind: SubjectKind, root: &Dataset) -> String {
    let has_heir = root.id_key().map(|key| {
        // The CASE keeps the cast away from the ids of other subjects.
        let id = format!("(CASE WHEN s.kind = '{kind}' AND s.id = ANY({Ids}) THEN s.id END)");
        Cond::exists(&key.table, HEIR, key.names(HEIR, &id).and(is_heir(root, HEIR)))
    });
    let is_own = "s.heir IS NULL AND (s.taken_with IS NULL OR s.gone_at IS NOT NULL)";
    subjects(kind, Cond::Sql(is_own.to_owned()).and(Cond::any(has_heir).not()))
}

/// Whether the child was written for an erased subject before its heir was there.
pub(crate) fn predates_heir(model: &Model, link: LinkId, kind: SubjectKind, row: Row) -> Cond {
    let Some(id) = model[link].parent_id(row) else { return Cond::FALSE };
    let Some(is_older) = is_older(model, link, row, HEIR) else { return Cond::FALSE };
    let table = model.parent_of(link).table.sql();
    let heir = Cond::exists(&table, HEIR, model[link].joins(row, HEIR).and(is_older));
    id.is_among(subjects(kind, Cond::Sql("s.heir IS NOT NULL".to_owned()))).and(heir)
}

/// Whether the heir in [`ROW`] has a child by this link that could be its own or the erased subject's.
pub(crate) fn disputed(model: &Model, link: LinkId) -> Cond {
    let is_told = is_older(model, link, ROW.next(), ROW)
        .map(|is_older| Cond::Sql(format!("({is_older}) IS NOT NULL")));
    model.any_child(&model[link], ROW, Cond::any(is_told).not())
}

/// Whether the child was created before the heir, allowing for a clock that was rounded down. `None` if that can't be
/// told.
pub(super) fn is_older(model: &Model, link: LinkId, child: Row, heir: Row) -> Option<Cond> {
    let (dataset, root) = (model.child_of(link), model.parent_of(link));
    let is_dated = root.created.is_set() && model.can_dangle(link);
    let grain = dataset.created.grain(&dataset.table).filter(|_| is_dated)?;
    let created = dataset.created.value(child);
    Some(Cond::Sql(format!("{created} + interval '{grain}' <= {}", birth(root, heir))))
}
