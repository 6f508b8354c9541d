//! What the policy can ever do to each dataset.

use lapse_events::SubjectKind;
use lapse_planner::model::Model;
use lapse_policy::Policy;

/// Each list has one entry for each dataset.
pub(super) struct Fates {
    /// By an erasure, a period or a request.
    pub(super) is_deleted: Vec<bool>,
    pub(super) is_erased: Vec<bool>,
    pub(super) may_stay: Vec<bool>,
}

impl Fates {
    pub(super) fn of(model: &Model, policy: &Policy) -> Self {
        let expiring = model.ids().filter(|id| {
            let declared = &policy.datasets[&model[*id].name];
            declared.delete_after.is_some() || !declared.deletable_by.is_empty()
        });
        let mut is_deleted = vec![false; model.datasets.len()];
        let mut is_erased = is_deleted.clone();
        let roots = SubjectKind::ALL.into_iter().filter_map(|kind| model.root(kind));
        for top in expiring.chain(roots) {
            let reached = model.full_reach(top, model[top].kind);
            for (place, is_reached) in reached.into_iter().enumerate() {
                is_deleted[place] |= is_reached;
                is_erased[place] |= is_reached && model[top].kind.is_some();
            }
        }
        Self { is_deleted, is_erased, may_stay: model.may_stay() }
    }
}
