//! What a request asks of one dataset.

use lapse_events::SubjectKind::{self, Account, Workspace};
use lapse_policy::OnDelete;

use crate::model::{DatasetId, LinkId, Model};
use crate::rules::{Aim, By};

#[derive(Clone, Debug, PartialEq)]
pub struct Demand {
    pub(crate) dataset: DatasetId,
    pub(crate) aim: Aim,
    pub(crate) effect: Effect,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Effect {
    Delete,
    Clear(Vec<String>),
    /// Treats the rows as if their parent were deleted, and the link had this `on_delete`.
    Unlink(LinkId, OnDelete),
    DisableMember,
}

impl Model {
    /// For the rows that the ids list or, with `of`, those of the subjects that they name. With
    /// `columns`, it clears those instead of deleting. Fails with the reason why it can't be met.
    pub fn demand(
        &self,
        name: &str,
        of: Option<SubjectKind>,
        within: Option<SubjectKind>,
        columns: Option<&[String]>,
    ) -> Result<Demand, String> {
        let id = self.named(name).ok_or_else(|| format!("there is no dataset `{name}`"))?;
        let dataset = &self[id];
        let clearable = dataset.clear.iter().map(|rule| rule.column.name.as_str());
        let known: Vec<_> = clearable.filter(|name| self.role_of(id, name).is_none()).collect();
        let can_clear = |name: &String| known.contains(&name.as_str());
        if dataset.immutable {
            return Err(format!("`{name}` is immutable"));
        } else if let Some(kind) = of.into_iter().chain(within).find(|k| !dataset.has_owner(*k)) {
            return Err(format!("no {kind} owns the rows of `{name}`"));
        } else if let (Some(kind), None) = (dataset.kind, columns) {
            return Err(format!("{kind}s are deleted only through their own events"));
        } else if columns.is_some_and(|columns| !columns.iter().all(can_clear)) {
            return Err(format!("the clearable columns of `{name}` are [{}]", known.join(", ")));
        }
        let effect = columns.map_or(Effect::Delete, |columns| Effect::Clear(columns.to_vec()));
        Ok(Demand { dataset: id, aim: Aim { by: of.map_or(By::Id, By::Owner), within }, effect })
    }

    /// Why no court order that starts at `start` could make rows of `name` due, if none could.
    pub fn obstacle_to_order(&self, start: &str, name: &str) -> Option<String> {
        let (start, dataset) = (&self[self.named(start)?], &self[self.named(name)?]);
        if let Some(kind) = dataset.kind {
            Some(format!("{kind}s are deleted only through their own events"))
        } else if !dataset.age().is_set() {
            Some(format!("`{name}` has no `clock` for the period to count from"))
        } else {
            let kind = start.kind.filter(|kind| !dataset.has_owner(*kind))?;
            Some(format!("no {kind} owns the rows of `{name}`"))
        }
    }

    /// What the removal of the accounts in `$ids` from the workspace in `$within` asks, in order.
    pub fn departure(&self) -> Vec<Demand> {
        let demand = |dataset: DatasetId, by, effect| {
            let is_reached = self[dataset].has_owner(Workspace) && !self[dataset].immutable;
            let aim = Aim { by, within: Some(Workspace) };
            is_reached.then_some(Demand { dataset, aim, effect })
        };
        let members = self.members.as_ref();
        let disabling = members.filter(|members| !members.disable.is_empty());
        let disable = |dataset| demand(dataset, By::Owner(Account), Effect::DisableMember);
        let mut demands = Vec::from_iter(disabling.and_then(|members| disable(members.dataset)));
        let credentials = self.ids().filter(|id| self[*id].is_credential);
        let credentials = credentials.filter(|id| self[*id].has_owner(Account));
        demands.extend(credentials.filter_map(|id| demand(id, By::Owner(Account), Effect::Delete)));

        let membership = members.and_then(|members| members.account_link);
        let mut links = self.root(Account).map_or(Vec::new(), |root| self[root].children.clone());
        // Other rows may find their workspace through the membership.
        links.sort_by_key(|link| Some(*link) == membership);
        demands.extend(links.into_iter().filter_map(|id| {
            let link = &self[id];
            let (by, default) = match link.on_delete {
                _ if Some(id) == membership => (By::FormerMember, OnDelete::Delete),
                OnDelete::Delete | OnDelete::Keep => (By::Link(id), OnDelete::Keep),
                weak => (By::Link(id), weak),
            };
            match link.on_leave.unwrap_or(default) {
                OnDelete::Keep => None,
                OnDelete::Delete if self[link.child].kind.is_some() => None,
                OnDelete::Delete => demand(link.child, by, Effect::Delete),
                weak => demand(link.child, by, Effect::Unlink(id, weak)),
            }
        }));
        demands
    }
}
