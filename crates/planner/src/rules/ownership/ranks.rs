//! Ranks each dataset's links by how near they lead to an account, and to a workspace.

use std::collections::BTreeMap;

use lapse_events::SubjectKind;
use lapse_policy::{Columns, Policy};

use crate::model::{Dataset, DatasetId, LinkId, Model};

pub(crate) fn find_chains(model: &mut Model, policy: &Policy) {
    for kind in SubjectKind::ALL {
        let Some(root) = model.root(kind) else { continue };
        let is_chosen = |link: LinkId| {
            let via = chosen_way(policy, &model.child_of(link).name, kind);
            via.is_none_or(|via| via.0 == model[link].columns())
        };
        // What is in a workspace doesn't become the property of whoever founded it.
        let owns = |link: LinkId| {
            model[link].on_delete.owns()
                && model[link].element.is_none()
                && model.child_of(link).kind != Some(SubjectKind::Workspace)
        };
        let nearest = first_links(root.0, |parent| {
            let links = model[DatasetId(parent)].children.iter().copied();
            let links = links.filter(|link| owns(*link) && is_chosen(*link));
            links.map(|link| (model[link].child.0, link)).collect()
        });
        let distance = |id: DatasetId| {
            let onward = |id: &DatasetId| Some(model[nearest.get(&id.0)?[0]].parent);
            let chain = Vec::from_iter(std::iter::successors(Some(id), onward));
            (chain.last() == Some(&root)).then_some(chain.len())
        };
        let ranks_of = |id: DatasetId| {
            let mut ranks = BTreeMap::<_, Vec<_>>::new();
            for link in model[id].links.iter().copied().filter(|link| owns(*link)) {
                if let Some(distance) = distance(model[link].parent) {
                    ranks.entry((!is_chosen(link), distance)).or_default().push(link);
                }
            }
            let mut ranks = Vec::from_iter(ranks.into_values());
            let is_last = |rank: &Vec<LinkId>| rank.iter().any(|link| model.is_always_set(*link));
            ranks.truncate(ranks.iter().position(is_last).map_or(usize::MAX, |last| last + 1));
            ranks
        };
        let found = Vec::from_iter(nearest.keys().map(|id| (*id, ranks_of(DatasetId(*id)))));
        for (id, ranks) in found {
            model.datasets[id].owner_ranks[kind as usize] = ranks;
        }
    }
}

/// For each table below `root`, the links with which its shortest chains to it begin.
pub fn first_links<L>(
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

pub fn chosen_way<'p>(policy: &'p Policy, dataset: &str, kind: SubjectKind) -> Option<&'p Columns> {
    let declared = &policy.datasets[dataset];
    match kind {
        SubjectKind::Account => declared.account_via.as_ref(),
        SubjectKind::Workspace => declared.workspace_via.as_ref(),
    }
}

impl Dataset {
    pub(super) fn ranks(&self, kind: SubjectKind) -> &[Vec<LinkId>] {
        &self.owner_ranks[kind as usize]
    }

    /// The links of the first rank.
    pub fn owner_links(&self, kind: SubjectKind) -> &[LinkId] {
        self.ranks(kind).first().map_or(&[], Vec::as_slice)
    }

    /// The links of every rank.
    pub(crate) fn ways(&self, kind: SubjectKind) -> impl Iterator<Item = LinkId> {
        self.ranks(kind).iter().flatten().copied()
    }

    /// Whether the rows are subjects of this kind, or have a chain to one.
    pub fn has_owner(&self, kind: SubjectKind) -> bool {
        self.kind == Some(kind) || !self.ranks(kind).is_empty()
    }
}
