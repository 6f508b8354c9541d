//! What the guard notes in the ledger about rows that a statement other than Lapse's own has deleted.

use super::source::Source;
use crate::model::{DatasetId, LinkId, Model, OrphanKind};
use crate::rules::lineage;
use crate::sql::ROW;
use crate::statements::{Taken, objects_of_row};

/// The history that triggers write about the dataset's rows, and that would lose its way to their owners.
pub(super) fn histories(model: &Model, id: DatasetId) -> Vec<OrphanKind> {
    let links = model[id].children.iter().copied();
    links.filter(|link| model.can_lose_owner(*link)).map(OrphanKind::History).collect()
}

/// History with no such note counts as anybody's, so a failure here loses nothing.
pub(super) fn noting_owners(model: &Model, id: DatasetId, source: Source) -> String {
    let note = |history: OrphanKind| {
        format!(
            "DECLARE lapse_entries lapse.former_owners[]; BEGIN\nBEGIN\n\
             lapse_entries := ARRAY(SELECT ROW({}, {}, {}, {}, {})::lapse.former_owners FROM {});\n\
             EXCEPTION WHEN syntax_error_or_access_rule_violation OR program_limit_exceeded THEN NULL;\nEND;\n\
             PERFORM lapse.note_former_owners(lapse_entries);\nEND;\n",
            model.place_of_entry(history),
            model.key_of_entry(history, ROW),
            lineage(model, id, ROW),
            model[id].age().start(ROW),
            model.owner_names(id, ROW, None),
            deleted_rows(model, id, source),
        )
    };
    only_if("TG_OP = 'DELETE'", histories(model, id).into_iter().map(note).collect())
}

/// A trigger that Lapse sets off may delete a row before Lapse comes to it. Its objects and the parents that it owns still
/// have to go.
pub(super) fn queuing_leftovers(model: &Model, id: DatasetId, source: Source) -> String {
    let queue = |Taken { entry, keys, .. }| {
        format!(
            "PERFORM lapse.queue_object(lapse_object.key, lapse_object.is_prefix, lapse_object.oid, {}, {}, {})\n\
             FROM {}, LATERAL (SELECT {entry} FROM unnest({keys}) key WHERE key <> '') lapse_object (key, is_prefix, oid);\n",
            model.owner_names(id, ROW, None),
            lineage(model, id, ROW),
            model[id].age().start(ROW),
            deleted_rows(model, id, source),
        )
    };
    let queue_parent = |&link: &LinkId| {
        let (orphan, parent) = (OrphanKind::Parent(model[link].parent), ROW.next());
        format!(
            "PERFORM lapse.queue_orphan({}, {}, {}, {}, {})\nFROM {}, {} {parent}\nWHERE {};\n",
            model.place_of_entry(orphan),
            model.key_of_entry(orphan, parent),
            model.owner_names(id, ROW, Some(link)),
            lineage(model, id, ROW),
            model[id].age().start(ROW),
            deleted_rows(model, id, source),
            model.parent_of(link).table.sql(),
            model[link].joins(ROW, parent),
        )
    };
    let parents = model[id].links.iter().filter(|link| model[**link].owns_parent).map(queue_parent);
    let all = objects_of_row(model, &model[id]).into_iter().map(queue).chain(parents);
    only_if("TG_OP = 'DELETE' AND writer <> 'application'", all.collect())
}

/// A trigger sees no system column, and a lineage may ask for this one.
fn deleted_rows(model: &Model, id: DatasetId, source: Source) -> String {
    format!("(SELECT *, NULL::xid AS xmin FROM {} own) {ROW}", source.old(&model[id]))
}

fn only_if(condition: &str, statements: String) -> String {
    if statements.is_empty() {
        statements
    } else {
        format!("IF {condition} THEN\n{statements}END IF;\n")
    }
}
