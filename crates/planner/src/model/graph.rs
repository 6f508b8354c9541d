//! The datasets, and the links between them.

use std::ops::Index;

use lapse_events::SubjectKind;
use lapse_policy::{OnDelete, Problem};

use super::assignment::{Assignment, all_in_place};
use super::dataset::{Dataset, DatasetId, LinkId};
use super::link::Link;
use super::written::Written;
use crate::sql::{Cond, ROW, Row};

#[derive(Debug, Default)]
pub struct Model {
    pub datasets: Vec<Dataset>,
    pub links: Vec<Link>,
    pub members: Option<Members>,
    pub(crate) declared_members: Option<DatasetId>,
    /// The base URLs of stored objects, longest first, as `lapse.object_key` takes them.
    pub(crate) object_urls: Option<Vec<String>>,
    /// Whether a participant deletes rows before Lapse does.
    pub(crate) has_first: bool,
    pub(crate) problems: Vec<Problem>,
}

/// The rows that put an account in a workspace.
#[derive(Debug)]
pub struct Members {
    pub dataset: DatasetId,
    /// `None` where those rows are the accounts themselves.
    pub(crate) account_link: Option<LinkId>,
    pub admin_if: Option<Written>,
    pub disable: Vec<Assignment>,
}

impl Index<DatasetId> for Model {
    type Output = Dataset;

    fn index(&self, id: DatasetId) -> &Dataset {
        &self.datasets[id.0]
    }
}

impl Index<LinkId> for Model {
    type Output = Link;

    fn index(&self, id: LinkId) -> &Link {
        &self.links[id.0]
    }
}

impl Model {
    /// What is wrong with the policy. A task refuses to run while one of its
    /// datasets has an error.
    pub fn problems(&self) -> &[Problem] {
        &self.problems
    }

    pub fn ids(&self) -> impl Iterator<Item = DatasetId> + use<> {
        (0..self.datasets.len()).map(DatasetId)
    }

    pub fn named(&self, name: &str) -> Option<DatasetId> {
        self.ids().find(|id| self[*id].name == name)
    }

    /// The dataset of a table, or of a part of one.
    pub fn stored_in(&self, table: u32) -> Option<DatasetId> {
        self.ids()
            .find(|id| self[*id].table.oid == table || self[*id].table.partitions.contains(&table))
    }

    pub fn root(&self, kind: SubjectKind) -> Option<DatasetId> {
        self.ids().find(|id| self[*id].kind == Some(kind))
    }

    /// Whether a deletion passes down this link, while erasing subjects of the given kind or (with
    /// `None`) at expiry. Only its own flow takes a workspace; a workspace's flow may take accounts.
    pub(crate) fn cascades(&self, link: LinkId, erasing: Option<SubjectKind>) -> bool {
        self[link].on_delete == OnDelete::Delete
            && match self.child_of(link).kind {
                Some(SubjectKind::Workspace) => false,
                Some(SubjectKind::Account) => erasing == Some(SubjectKind::Workspace),
                None => true,
            }
    }

    pub(crate) fn child_of(&self, link: LinkId) -> &Dataset {
        &self[self[link].child]
    }

    pub(crate) fn parent_of(&self, link: LinkId) -> &Dataset {
        &self[self[link].parent]
    }

    pub fn links_of(&self, id: DatasetId) -> impl Iterator<Item = &Link> + Clone {
        self[id].links.iter().map(|link| &self[*link])
    }

    /// Like `posts.user_id`.
    pub fn place_of(&self, link: &Link) -> String {
        format!("{}.{}", self[link.child].name, link.columns().join("+"))
    }

    /// The links that the policy declares, each with its index in the dataset's list.
    pub fn declared_links(&self, id: DatasetId) -> impl Iterator<Item = (usize, LinkId)> {
        let declared = self[id].links.iter().filter(|link| !self[**link].is_for_strays());
        declared.map(|link| (self[*link].index, *link))
    }

    pub fn links_into(&self, id: DatasetId) -> impl Iterator<Item = &Link> + Clone {
        self[id].children.iter().map(|link| &self[*link])
    }

    /// For each dataset, whether it is one of `starts`, or `next` leads there from one.
    pub fn spread<Next: IntoIterator<Item = DatasetId>>(
        &self,
        starts: impl IntoIterator<Item = DatasetId>,
        next: impl Fn(DatasetId) -> Next,
    ) -> Vec<bool> {
        let (mut reached, mut pending) = (vec![false; self.datasets.len()], Vec::from_iter(starts));
        while let Some(id) = pending.pop() {
            if !std::mem::replace(&mut reached[id.0], true) {
                pending.extend(next(id));
            }
        }
        reached
    }

    /// The datasets to which a deletion passes from this one.
    pub fn followers(
        &self,
        id: DatasetId,
        erasing: Option<SubjectKind>,
    ) -> impl Iterator<Item = DatasetId> {
        let links = self[id].children.iter().filter(move |link| self.cascades(**link, erasing));
        links.map(|link| self[*link].child)
    }

    /// For each dataset, whether a deletion that starts at `top` can reach it.
    pub fn reach(&self, top: DatasetId, erasing: Option<SubjectKind>) -> Vec<bool> {
        self.spread([top], |id| self.followers(id, erasing))
    }

    /// For each dataset, whether a deletion that starts at `top` can reach it, also by way of the parents that its rows
    /// own.
    pub fn full_reach(&self, top: DatasetId, erasing: Option<SubjectKind>) -> Vec<bool> {
        self.spread([top], |id| {
            let owned = self.links_of(id).filter(|link| link.owns_parent).map(|link| link.parent);
            self.followers(id, erasing).chain(owned)
        })
    }

    /// For each dataset, whether it is one of these or below one by any kind of link.
    pub(crate) fn below(&self, tops: impl IntoIterator<Item = DatasetId>) -> Vec<bool> {
        let mut children = vec![Vec::new(); self.datasets.len()];
        for id in self.ids() {
            self[id].declared_parents.iter().for_each(|parent| children[parent.0].push(id));
        }
        self.spread(tops, |id| children[id.0].iter().copied())
    }

    /// For each dataset, whether it is one of these, or a hold on its rows passes down to theirs.
    pub(crate) fn above(&self, starts: impl IntoIterator<Item = DatasetId>) -> Vec<bool> {
        self.spread(starts, |id| {
            let parents = self.links_of(id).filter(|link| link.on_delete.owns());
            let owners = self.links_into(id).filter(|link| link.owns_parent);
            parents.map(|link| link.parent).chain(owners.map(|link| link.child))
        })
    }

    /// Whether the database itself sees to it that the link finds at most one row.
    pub(crate) fn has_one_parent(&self, link: LinkId) -> bool {
        let link = &self[link];
        let is_same_type =
            link.pairs.iter().all(|pair| pair.child.base_type == pair.parent.base_type);
        let is_unique =
            self[link.parent].table.partitions.is_empty() && self.is_unique_parent(link);
        link.is_enforced && is_unique && is_same_type && !link.ignore_case
    }

    /// Whether a row can name a parent by this link after the parent has gone.
    pub(crate) fn can_dangle(&self, link: LinkId) -> bool {
        self[link].holds_id && !self[link].is_enforced
    }

    pub(crate) fn is_always_set(&self, link: LinkId) -> bool {
        let link = &self[link];
        link.is_plain()
            && link.pairs.iter().all(|pair| pair.child.always_has_value())
            && link.names_nobody(ROW) == Cond::FALSE
    }

    /// Whether the link goes by a value, such as a mail address, that several parents may have.
    pub(crate) fn may_be_shared(&self, link: &Link) -> bool {
        let key = &self[link.parent].key;
        let is_key = !key.is_empty() && key.iter().all(|key| link.refers_to(&key.name));
        link.ignore_case || !(is_key || self.is_unique_parent(link))
    }

    /// Whether a unique index covers the columns that the link refers to.
    pub(crate) fn is_unique_parent(&self, link: &Link) -> bool {
        let mut indexes = self[link.parent].table.unique.iter();
        indexes.any(|columns| columns.iter().all(|name| link.refers_to(name)))
    }

    /// Whether the membership has been disabled.
    pub(crate) fn is_former_member(&self, row: Row) -> Cond {
        let members = self.members.iter().filter(|members| !members.disable.is_empty());
        Cond::any(members.map(|members| all_in_place(&members.disable, row)))
    }

    /// Whether the row has a child by this link that meets `test`, which calls that child `row.next()`.
    pub fn any_child(&self, link: &Link, row: Row, test: Cond) -> Cond {
        let is_it = link.joins(row.next(), row).and(test);
        Cond::exists(&self[link.child].table.sql(), row.next(), is_it)
    }

    /// Whether the row has a parent by this link that meets `test`, which calls that parent `row.next()`.
    pub fn any_parent(&self, link: &Link, row: Row, test: Cond) -> Cond {
        let is_it = link.joins(row, row.next()).and(test);
        Cond::exists(&self[link.parent].table.sql(), row.next(), is_it)
    }

    pub fn has_child(&self, links: &[LinkId], row: Row) -> Cond {
        Cond::any(links.iter().map(|link| self.any_child(&self[*link], row, Cond::TRUE)))
    }

    /// For each dataset, whether a row that a deletion reaches may have to stay, whole or as a shell.
    pub fn may_stay(&self) -> Vec<bool> {
        // An owned parent that is not reached from above is not due while its owners are there.
        let waits = |link: &Link| {
            link.owns_parent
                && self.links_of(link.parent).all(|above| above.on_delete != OnDelete::Delete)
        };
        let keeps =
            |link: &Link| link.on_delete == OnDelete::Keep && !link.is_for_strays() && !waits(link);
        let keepers = self
            .links
            .iter()
            .filter(|link| keeps(link) || !link.pins || self[link.child].is_retained());
        let retained = self.ids().filter(|id| self[*id].is_retained());
        let has_records = |id: &DatasetId| {
            SubjectKind::ALL.into_iter().any(|kind| self.record_links(*id, kind).count() > 0)
        };
        let records = self.ids().filter(has_records).flat_map(|id| self.links_of(id));
        let keepers = keepers.chain(records.filter(|link| link.on_delete == OnDelete::Delete));
        self.spread(keepers.map(|link| link.parent).chain(retained), |id| {
            self.links_of(id).filter(|link| link.on_delete.owns()).map(|link| link.parent)
        })
    }
}
