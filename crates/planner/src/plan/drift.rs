//! Which work a name that doesn't resolve could mislead. It goes by the links as the policy declares
//! them, since the fault may be in one of those.

use lapse_policy::Problem;

use crate::model::{Dataset, DatasetId, Model, Span};

impl Model {
    pub fn first_fault(&self) -> Option<&Problem> {
        self.datasets.iter().find_map(Dataset::any_fault)
    }

    /// A fault in any of these datasets themselves.
    pub fn fault_in<'n>(&self, mut names: impl Iterator<Item = &'n str>) -> Option<&Problem> {
        names.find_map(|name| self[self.named(name)?].any_fault())
    }

    /// A fault that could mislead a deletion from this dataset.
    pub fn fault_near(&self, name: &str) -> Option<&Problem> {
        self.fault_for(self.named(name)?, false)
    }

    /// A fault that could mislead a deletion from `top`. The deletion may change what is below `top`, and a hold may
    /// reach any of that from above.
    pub(crate) fn fault_for(&self, top: DatasetId, only_credentials: bool) -> Option<&Problem> {
        self.first_fault()?;
        let below = self.below([top]);
        let is_changed =
            |id: &DatasetId| below[id.0] && (self[*id].is_credential || !only_credentials);
        let is_read = |id: &DatasetId| {
            *id == top || is_changed(id) || self[*id].declared_parents.iter().any(is_changed)
        };
        let mut pending: Vec<_> = self.ids().filter(is_read).collect();
        // Such a row may find its setting through its account's memberships.
        let goes_by_members = |id: &DatasetId| {
            let mut spans = self[*id].delete_after.iter().chain(&self[*id].anonymize_after);
            spans.any(|span| matches!(span, Span::Setting(..))) && self.goes_by_members(*id)
        };
        if !only_credentials && pending.iter().any(goes_by_members) {
            pending.extend(self.declared_members);
        }
        let mut seen = vec![false; self.datasets.len()];
        while let Some(id) = pending.pop() {
            if !std::mem::replace(&mut seen[id.0], true) {
                let own = self[id].own_fault.as_ref().filter(|_| is_changed(&id));
                if let Some(fault) = self[id].fault.as_ref().or(own) {
                    return Some(fault);
                }
                pending.extend(self[id].declared_parents.iter().chain(&self[id].declared_owners));
            }
        }
        None
    }
}
