//! Whose row is this? The account or workspace at the end of its shortest chain of `delete` and `keep`
//! links. Requests, settings, court orders, mail and a workspace's erasure all ask here.

use std::collections::BTreeMap;
use std::fmt::Display;

use lapse_events::SubjectKind;
use lapse_policy::{Columns, Policy};

use super::walk::{Hop, Rule, Walk};
use crate::model::{Dataset, DatasetId, IdValue, LinkId, Model};
use crate::sql::{Cond, Row};

/// Notes in each dataset the first links of its chains.
pub(crate) fn find_chains(model: &mut Model, policy: &Policy) {
    for kind in SubjectKind::ALL {
        let Some(root) = model.root(kind) else { continue };
        let is_allowed = |link: &LinkId| {
            let (link, child) = (&model[*link], &model[model[*link].child]);
            let is_chosen =
                chosen_way(policy, &child.name, kind).is_none_or(|via| via.0 == link.columns());
            // What is in a workspace doesn't become the property of whoever founded it.
            link.on_delete.owns() && is_chosen && child.kind != Some(SubjectKind::Workspace)
        };
        let ways_down = |parent| {
            let links = model[DatasetId(parent)].children.iter().copied().filter(is_allowed);
            links.map(|link| (model[link].child.0, link)).collect()
        };
        for (id, links) in first_links(root.0, ways_down) {
            model.datasets[id].owner_links[kind as usize] = links;
        }
    }
}

/// For each table below `root`, the links with which its shortest chains to it begin.
pub(crate) fn first_links<L>(
    root: usize,
    ways_down: impl Fn(usize) -> Vec<(usize, L)>,
) -> BTreeMap<usize, Vec<L>> {
    let (mut found, mut level) = (BTreeMap::new(), vec![root]);
    while !level.is_empty() {
        let mut next: BTreeMap<_, Vec<_>> = BTreeMap::new();
        for (child, link) in level.into_iter().flat_map(&ways_down) {
            if child != root && !found.contains_key(&child) {
                next.entry(child).or_default().push(link);
            }
        }
        level = next.keys().copied().collect();
        found.extend(next);
    }
    found
}

pub(crate) fn chosen_way<'p>(
    policy: &'p Policy,
    dataset: &str,
    kind: SubjectKind,
) -> Option<&'p Columns> {
    let declared = &policy.datasets[dataset];
    match kind {
        SubjectKind::Account => declared.account_via.as_ref(),
        SubjectKind::Workspace => declared.workspace_via.as_ref(),
    }
}

impl Dataset {
    pub(crate) fn owner_links(&self, kind: SubjectKind) -> &[LinkId] {
        &self.owner_links[kind as usize]
    }

    /// Whether the rows are subjects of this kind, or have a chain to one.
    pub(crate) fn has_owner(&self, kind: SubjectKind) -> bool {
        self.kind == Some(kind) || !self.owner_links(kind).is_empty()
    }

    /// Whether a row is sure to have the same workspace as its parent by this link.
    pub(crate) fn has_workspace_only_by(&self, link: LinkId) -> bool {
        self.owner_links(SubjectKind::Workspace) == [link]
    }
}

struct Owner<'a> {
    model: &'a Model,
    kind: SubjectKind,
    /// Whether an account that belongs to no workspace counts as in those of its memberships.
    via_members: bool,
    test: &'a dyn Fn(IdValue) -> Cond,
}

impl Model {
    /// Whether the row has an owner that passes the test. It has several only where chains tie.
    pub(crate) fn any_owner(
        &self,
        kind: SubjectKind,
        (dataset, row): (DatasetId, Row),
        test: &dyn Fn(IdValue) -> Cond,
    ) -> Cond {
        Walk::new(self, Owner { model: self, kind, via_members: false, test }, dataset).test(row)
    }

    /// The same for the workspaces whose settings apply to the row.
    pub(crate) fn any_workspace(
        &self,
        (dataset, row): (DatasetId, Row),
        test: &dyn Fn(IdValue) -> Cond,
    ) -> Cond {
        let rule = Owner { model: self, kind: SubjectKind::Workspace, via_members: true, test };
        Walk::new(self, rule, dataset).test(row)
    }

    /// Whether the row belongs to one of `ids`, by each of its chains.
    pub(crate) fn belongs_to(
        &self,
        kind: SubjectKind,
        at: (DatasetId, Row),
        ids: impl Display,
    ) -> Cond {
        let by_some_chain = self.any_owner(kind, at, &|id| id.is_among(&ids));
        if self.has_one_chain(kind, at.0) {
            return by_some_chain;
        }
        by_some_chain.and(self.has_other_owner(kind, at, ids).not())
    }

    pub(crate) fn has_other_owner(
        &self,
        kind: SubjectKind,
        at: (DatasetId, Row),
        ids: impl Display,
    ) -> Cond {
        self.any_owner(kind, at, &|id| id.is_outside(&ids))
    }

    pub(crate) fn has_one_chain(&self, kind: SubjectKind, mut id: DatasetId) -> bool {
        while let [link] = self[id].owner_links(kind) {
            id = self[*link].parent;
        }
        self[id].kind == Some(kind)
    }

    /// The owner's id as the ledger spells it, by the first chain. `None` if there is no chain.
    pub(crate) fn owner_id(&self, kind: SubjectKind, id: DatasetId, row: Row) -> Option<String> {
        if self[id].kind == Some(kind) {
            return self[id].id_value(row).map(|id| id.text);
        }
        let link = &self[*self[id].owner_links(kind).first()?];
        let (parent, above) = (&self[link.parent], row.next());
        match link.parent_id(row).filter(|_| parent.kind == Some(kind)) {
            Some(id) => Some(id.text),
            None => Some(format!(
                "(SELECT {} FROM {} {above} WHERE {} LIMIT 1)",
                self.owner_id(kind, link.parent, above)?,
                parent.table.sql(),
                link.joins(row, above)
            )),
        }
    }
}

impl Owner<'_> {
    fn holds_id(&self, link: LinkId) -> bool {
        self.model[link].holds_id && self.model[self.model[link].parent].kind == Some(self.kind)
    }
}

impl Rule for Owner<'_> {
    type State = DatasetId;

    fn dataset(&self, state: DatasetId) -> DatasetId {
        state
    }

    fn goals(&self, state: DatasetId, row: Row) -> Vec<Cond> {
        let dataset = &self.model[state];
        let own = dataset.id_value(row).filter(|_| dataset.kind == Some(self.kind));
        let links = dataset.owner_links(self.kind).iter().filter(|link| self.holds_id(**link));
        let held = links.filter_map(|link| self.model[*link].parent_id(row));
        own.into_iter().chain(held).map(self.test).collect()
    }

    fn hops(&self, state: DatasetId) -> Vec<(Hop, DatasetId)> {
        let (model, dataset) = (self.model, &self.model[state]);
        let mut links = dataset.owner_links(self.kind);
        if self.via_members && !dataset.has_owner(self.kind) {
            let membership = model.members.as_ref().and_then(|members| members.account_link);
            if let Some(link) = membership.filter(|link| model[*link].parent == state) {
                return vec![(Hop::ToChild(link), model[link].child)];
            }
            links = dataset.owner_links(SubjectKind::Account);
        }
        let links = links.iter().filter(|link| !self.holds_id(**link));
        links.map(|link| (Hop::ToParent(*link), model[*link].parent)).collect()
    }
}
