//! What a new policy would put at risk that the one in force doesn't.

use crate::model::{DatasetId, Model};
use crate::rules::{Holds, Periods, kept_alive};
use crate::sql::{Cond, Now, ROW, Statement};

/// A query that counts rows, with now as `$1`.
pub struct Exposure {
    pub dataset: String,
    /// Finishes "N rows become ...".
    pub fate: &'static str,
    pub sql: String,
}

type Test = fn(&Periods, DatasetId) -> Cond;

impl Model {
    /// Leaves out held rows. A table that `earlier` doesn't have was kept whole until now.
    pub fn exposures(&self, holds: &Holds, earlier: Option<(&Model, &Holds)>) -> Vec<Exposure> {
        let expires: Test = |periods, id| match periods.is_due(id, ROW) {
            never if never == Cond::FALSE => never,
            due => due.and(kept_alive(periods, id).test(ROW).not()),
        };
        let fates: [(_, Test, _); 3] = [
            ("due for deletion", expires, Cond::FALSE),
            ("due for anonymizing", |own, id| own.is_due_for_anonymizing(id, ROW), Cond::FALSE),
            ("free of their floor", |own, id| own.may_touch(id, ROW), Cond::TRUE),
        ];
        let mut exposures = Vec::new();
        for id in self.ids() {
            let table = &self[id].table;
            for (fate, test, if_unknown) in &fates {
                let before = earlier.and_then(|(model, holds)| {
                    let same = model.ids().find(|old| model[*old].table.oid == table.oid)?;
                    Some(test(&holds.periods, same))
                });
                let (before, after) =
                    (before.unwrap_or(if_unknown.clone()), test(&holds.periods, id));
                let is_new = if before == after { Cond::FALSE } else { after.and(before.not()) };
                if is_new != Cond::FALSE {
                    let rows = is_new.and(holds.cover_or_pin(id, ROW).not());
                    let sql = format!("SELECT count(*) FROM {} {ROW}\nWHERE {rows}", table.sql());
                    let sql = Statement(sql).numbered(&[Now]);
                    exposures.push(Exposure { dataset: self[id].name.clone(), fate, sql });
                }
            }
        }
        exposures
    }
}
