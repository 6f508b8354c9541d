//! The queries by which a dry run foresees that owned parents lose their last owners.

use super::dry_run::Outlook;
use crate::model::{End, LinkId};
use crate::sql::{Cond, ROW, Row, Statement};
use crate::statements::is_listed;

/// What becomes of a row that points at an owned parent.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Parting {
    Deleted,
    Shell,
    Anonymized,
}

/// A link by which such rows then no longer keep the parent whole.
pub struct Pointer {
    /// Tells it from other links.
    pub link: usize,
    /// The parent's dataset, as [`crate::Plan::follow_up`] takes it.
    pub dataset: usize,
    pub owns: bool,
    /// Whether the rows still have the link afterwards.
    pub stays: bool,
    /// Selects the address of each row in `$batch`, its parent's, and whether it kept that whole until now.
    pub sql: Statement,
}

impl Outlook<'_> {
    pub fn pointers(&self, dataset: &str, parting: Parting) -> Vec<Pointer> {
        let (model, above) = (self.plan.model, ROW.next());
        let pointer = |id: &LinkId| {
            let (link, child) = (&model[*id], &model[model[*id].child]);
            let stays = parting == Parting::Shell && !model.is_cleared_in_shell(*id);
            let lets_go = match parting {
                Parting::Deleted => true,
                Parting::Shell => link.owns_parent && (!stays || self.plan.subjects().is_some()),
                Parting::Anonymized => {
                    child.rewrite.iter().any(|rule| link.columns().contains(&&*rule.column.name))
                }
            };
            (lets_go && model.is_owned(link.parent) && model.claims_on(link.parent).contains(id))
                .then(|| {
                    let (own, other) = (child.table.sql(), model[link.parent].table.sql());
                    let sql = format!(
                        "SELECT {}, {}, {} FROM {own} {ROW} JOIN {other} {above} ON {}\nWHERE {}",
                        ROW.address(),
                        above.address(),
                        self.keeps_whole(*id, ROW).is_true(),
                        link.joins(ROW, above),
                        is_listed(ROW)
                    );
                    Pointer {
                        link: id.0,
                        dataset: link.parent.0,
                        owns: link.owns_parent,
                        stays,
                        sql: Statement(sql),
                    }
                })
        };
        model.named(dataset).iter().flat_map(|id| &model[*id].links).filter_map(pointer).collect()
    }

    /// The shell of an earlier erasure doesn't.
    fn keeps_whole(&self, link: LinkId, row: Row) -> Cond {
        self.plan.model.is_erased_owner(link, row).not()
    }

    /// For a follow-up's rows in `$batch`: selects each one's address, how many pointers keep it whole, whether it has
    /// lost its last owner already, whether it is past its floor, and whether it is held.
    pub fn claims(&self) -> Statement {
        let (model, top, below) = (self.plan.model, self.plan.deletion.top, ROW.next());
        let count = |link: LinkId| {
            format!(
                " + (SELECT count(*) FROM {} {below} WHERE {})",
                model[model[link].child].table.sql(),
                model[link].joins(below, ROW).and(self.keeps_whole(link, below))
            )
        };
        Statement(format!(
            "SELECT {}, 0::bigint{}, {}, {}, {} FROM {} {ROW}\nWHERE {}",
            ROW.address(),
            String::from_iter(model.claims_on(top).into_iter().map(count)),
            Cond::any(model.is_loose(End::Parent(top), ROW, &Cond::TRUE)).is_true(),
            self.holds.periods.may_touch(top, ROW).is_true(),
            self.holds.cover(top, ROW).is_true(),
            model[top].table.sql(),
            is_listed(ROW)
        ))
    }
}
