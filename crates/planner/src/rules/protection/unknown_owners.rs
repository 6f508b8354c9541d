//! History whose row the application has deleted. No link leads from it to its owner any more, so it goes by what the
//! guard noted as the row went. With no such note it could be anybody's.

use lapse_events::SubjectKind;

use crate::model::{DatasetId, LinkId, Model, ORPHAN, OrphanKind};
use crate::rules::lineage::passed_down;
use crate::rules::targets::SCOPES;
use crate::sql::{Cond, Row, joined, literal};

impl Model {
    /// Whether a trigger's history outlives its parent by this link, and with it the way to the parent's owners.
    pub(crate) fn can_lose_owner(&self, link: LinkId) -> bool {
        self.is_history_of(link, true)
            && !self.keeps_history(link, true)
            && !self.parent_of(link).links.is_empty()
    }

    /// Whether the row's parent has gone, and a hold or an order may have covered it. `is_held` tests a lineage.
    pub(super) fn may_be_held_without_parent(
        &self,
        id: LinkId,
        row: Row,
        is_held: impl Fn(&str) -> Cond,
    ) -> Cond {
        let (link, is_its) = (&self[id], self.is_entry_for(OrphanKind::History(id), row));
        let noted =
            |table, test: &Cond| Cond::exists(table, ORPHAN, is_its.clone().and(test.clone()));
        let is_unknown = ["lapse.former_owners", "lapse.loose_ends"]
            .map(|table| noted(table, &Cond::TRUE).not());
        let may_be_held = Cond::any([
            noted("lapse.former_owners", &is_held(&self.lineage_by_now(id, row.next()))),
            Cond::all(is_unknown).and(self.any_scope_above(id, row)),
        ]);
        Cond::all([link.is_set(row), self.any_parent(link, row, Cond::TRUE).not(), may_be_held])
    }

    /// The note's lineage, with what is now above the rows that it names. An owner may have moved since.
    fn lineage_by_now(&self, id: LinkId, owner: Row) -> String {
        let above = self.above(self.links_of(self[id].parent).map(|above| above.parent));
        let can_move =
            |id: &DatasetId| above[id.0] && self.links_of(*id).any(|link| link.on_delete.owns());
        let renewed = self.ids().filter(can_move).filter_map(|id| {
            let (key, start) =
                (self[id].id_key()?, format!("lapse.name({}, '')", literal(&self[id].name)));
            Some(format!(
                " || ARRAY(SELECT unnest({}) FROM unnest({ORPHAN}.lineage) lapse_name, {} {owner}\n\
                 WHERE starts_with(lapse_name, {start}) AND {})",
                passed_down(self, id, owner),
                key.table,
                key.may_name(owner, &format!("substr(lapse_name, length({start}) + 1)"))
            ))
        });
        format!("{ORPHAN}.lineage{}", String::from_iter(renewed))
    }

    /// Whether the row's parent has gone, and was that of a subject in `$ids`.
    pub(super) fn was_owned_by_given(&self, id: LinkId, row: Row, kind: SubjectKind) -> Cond {
        let is_its = self.is_entry_for(OrphanKind::History(id), row);
        let is_theirs = self.names_any_given(kind, &format!("{ORPHAN}.owners"));
        let is_noted = Cond::exists("lapse.former_owners", ORPHAN, is_its.and(is_theirs));
        is_noted.and(self.any_parent(&self[id], row, Cond::TRUE).not())
    }

    /// Whether some scope starts where it could have reached the parent. A row that names its account or workspace itself
    /// is no other one's.
    fn any_scope_above(&self, id: LinkId, row: Row) -> Cond {
        let link = &self[id];
        let above = self.above(self.links_of(link.parent).map(|above| above.parent));
        let starts = Vec::from_iter(self.ids().filter(|start| above[start.0]));
        let names =
            starts.iter().chain([&link.parent, &link.child]).map(|id| literal(&self[*id].name));
        let is_wide =
            format!("(t.narrowed_to IS NULL OR t.narrowed_to IN ({}))", joined(names, ", "));
        let names_own = |kind: SubjectKind| {
            let direct =
                self.links_of(link.child).filter(|own| self[own.parent].kind == Some(kind));
            let owning = direct.filter(|own| own.on_delete.owns());
            Cond::any(owning.map(|own| own.is_set(row)))
        };
        Cond::any(starts.iter().map(|start| {
            let starts_there = format!("t.dataset = {} AND {is_wide}", literal(&self[*start].name));
            let is_known = Cond::any(self[*start].kind.map(names_own));
            Cond::exists(SCOPES, Row::Named("t"), Cond::Sql(starts_there)).and(is_known.not())
        }))
    }
}
