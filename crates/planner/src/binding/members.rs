//! Resolves `[members]`.

use lapse_events::SubjectKind::{Account, Workspace};
use lapse_policy::{KeyPath, Problem, Rewrite};

use super::binder::Binder;
use crate::model::{Members, Written};

impl Binder<'_> {
    /// Without `[members]`, an account that links to a workspace is its own membership.
    pub(super) fn members(&mut self) {
        let (declared, at) = (self.policy.members.as_ref(), KeyPath::top("members"));
        let name = declared.map_or(&self.policy.account.dataset, |members| &members.dataset);
        let Some(id) = self.model.named(name) else { return };
        self.model.declared_members = Some(id);
        let dataset = &self.model[id];
        let is_account = dataset.kind == Some(Account);
        let account_link = match dataset.owner_links(Account) {
            [link] if self.model.parent_of(*link).kind == Some(Account) => Some(*link),
            _ => None,
        };
        if dataset.owner_links(Workspace).is_empty() || !(is_account || account_link.is_some()) {
            let message = format!("a row of `{name}` doesn't name one account and its workspace");
            let problem = Problem::error(at.join("dataset"), message)
                .fix("give it a `delete` or `keep` link to each");
            if declared.is_some() && dataset.fault.is_none() {
                self.model.datasets[id.0].fault = Some(problem.clone());
                self.unresolved.push(problem);
            }
            return;
        }

        let (table, of_accounts) = (dataset.table.clone(), dataset.disable.clone());
        let values = declared.into_iter().flat_map(|members| &members.disable);
        let rules = values.map(|(name, value)| (name.as_str(), Rewrite::Value(value.clone())));
        let known = self.unresolved.len();
        let disable = self.assignments(&table, at.join("disable"), rules);
        let own_fault = &mut self.model.datasets[id.0].own_fault;
        *own_fault = own_fault.take().or(self.unresolved.get(known).cloned());
        let admin_if = declared.and_then(|members| members.admin_if.as_ref());
        self.model.members = Some(Members {
            dataset: id,
            account_link,
            admin_if: admin_if.map(|text| Written::new(text, name, &table, self.catalog)),
            disable: if disable.is_empty() { of_accounts } else { disable },
        });
    }
}
