//! Whose row is this? Requests, settings, court orders, mail and a workspace's erasure all ask here.
//!
//! A dataset's `delete` and `keep` links are ranked by how near they lead to an account or workspace. In
//! each row, the first rank with a link that is set decides. It may name several owners: any one of them
//! can keep the row, and it takes all of them to destroy it.

mod ranks;

use std::fmt::Display;

use lapse_events::SubjectKind::{self, Account, Workspace};

use super::walk::{Hop, Rule, Walk};
use crate::model::{DatasetId, IdValue, LinkId, Model};
use crate::sql::{Cond, ROW, Row};
pub(crate) use ranks::find_chains;
pub use ranks::{chosen_way, first_links};

/// How good an owner's claim has to be.
#[derive(Clone, Copy, PartialEq)]
pub enum Claim {
    /// Enough to keep the row.
    Possible,
    /// Enough to destroy the row. An empty link may mean "nobody's", as in a guest's comment on somebody's post, so it
    /// doesn't pass the decision on to the next link.
    Sure,
}

/// A test of an owner's id.
type Test<'a> = &'a dyn Fn(IdValue) -> Cond;

struct Owner<'a> {
    model: &'a Model,
    kind: SubjectKind,
    claim: Claim,
    /// Whether a row with no link towards a workspace counts as in those of its account's memberships.
    via_members: bool,
    test: Test<'a>,
}

impl Model {
    /// Whether the row has an owner that passes the test.
    pub fn any_owner(
        &self,
        kind: SubjectKind,
        claim: Claim,
        dataset: DatasetId,
        row: Row,
        test: Test,
    ) -> Cond {
        Owner { model: self, kind, claim, via_members: false, test }.walk(dataset).test(row)
    }

    /// Whether it has an owner, and every one passes the test.
    pub(crate) fn all_owners(
        &self,
        kind: SubjectKind,
        dataset: DatasetId,
        row: Row,
        test: Test,
    ) -> Cond {
        let one = self.any_owner(kind, Claim::Sure, dataset, row, test);
        if one == Cond::FALSE || self.has_one_owner(kind, dataset) {
            return one;
        }
        one.and(self.any_owner(kind, Claim::Possible, dataset, row, &|id| id.fails(test)).not())
    }

    /// Whether some workspace whose settings apply to the row passes the test.
    pub(crate) fn any_workspace(&self, claim: Claim, id: DatasetId, row: Row, test: Test) -> Cond {
        let rule = Owner { model: self, kind: Workspace, claim, via_members: true, test };
        rule.walk(id).test(row)
    }

    /// Whether the row belongs to some of `ids`, and to nobody else.
    pub(crate) fn belongs_to(
        &self,
        kind: SubjectKind,
        dataset: DatasetId,
        row: Row,
        ids: impl Display,
    ) -> Cond {
        self.all_owners(kind, dataset, row, &|id| id.is_among(&ids))
    }

    /// Whether a workspace other than `ids` keeps the row. One that shares it and is being erased too
    /// doesn't, or each would leave the row to the other.
    pub fn is_foreign(&self, dataset: DatasetId, row: Row, ids: impl Display) -> Cond {
        let any = |test: Test| self.any_owner(Workspace, Claim::Possible, dataset, row, test);
        let is_outside = |id: &IdValue| id.fails(&|id| id.is_among(&ids));
        if self.has_one_owner(Workspace, dataset) {
            return any(&|id| is_outside(&id));
        }
        Cond::any([
            any(&|id| is_outside(&id).and(id.is_being_erased(Workspace).not())),
            any(&|id| is_outside(&id)).and(any(&|id| id.is_among(&ids)).not()),
        ])
    }

    /// A text array of the owners' ids, as the ledger spells them.
    pub fn owners(&self, kind: SubjectKind, claim: Claim, id: DatasetId, row: Row) -> String {
        let rule = Owner { model: self, kind, claim, via_members: false, test: &|_| Cond::TRUE };
        format!("array_remove({}, NULL)", rule.walk(id).gather(row))
    }

    /// The id of one of the row's owners. `None` if no row of the dataset has any.
    pub(crate) fn owner_id(&self, kind: SubjectKind, id: DatasetId, row: Row) -> Option<String> {
        let first = || format!("({})[1]", self.owners(kind, Claim::Sure, id, row));
        self[id].has_owner(kind).then(first)
    }

    /// Whether this link, if it is set, names an owner of the row.
    pub(super) fn decides(&self, kind: SubjectKind, claim: Claim, link: LinkId, row: Row) -> Cond {
        let (own, ranks) = (&self[link], self.child_of(link).ranks(kind));
        let Some(rank) = ranks.iter().position(|rank| rank.contains(&link)) else {
            return Cond::FALSE;
        };
        let is_doubtful = kind == Account || self[own.parent].kind == Some(Account);
        let earlier = ranks[..rank].iter().flatten().map(|other| &self[*other]);
        Cond::all(earlier.filter(|other| !other.excludes(own)).map(|other| {
            match is_doubtful && claim == Claim::Sure {
                true => other.applies(row).not(),
                false => other.is_set(row).not(),
            }
        }))
    }

    /// Whether cutting this link would take the row out of its workspace, and so out of the reach of that
    /// workspace's holds, settings and erasure; or would strand rows that link to this one by the same column.
    pub(crate) fn is_anchor(&self, link: LinkId, row: Row) -> Cond {
        let others = self.child_of(link).ways(Workspace).filter(|other| *other != link);
        let has_another = Cond::any(others.map(|other| match self.is_always_set(other) {
            true => Cond::TRUE,
            false => self[other].is_set(row),
        }));
        let is_its_way = self.decides(Workspace, Claim::Possible, link, row).and(has_another.not());
        Cond::any([is_its_way, self.has_child(&self.links_behind(link), row)])
    }

    /// Whether no row can have two owners of this kind.
    pub(crate) fn has_one_owner(&self, kind: SubjectKind, id: DatasetId) -> bool {
        let above = self.spread([id], |id| self[id].ways(kind).map(|link| self[link].parent));
        self.ids().filter(|id| above[id.0]).all(|id| {
            self[id].ranks(kind).iter().all(|rank| self.tie_among(rank).is_empty())
                && self[id].ways(kind).all(|link| !self.may_be_shared(&self[link]))
        })
    }

    /// Whether some rows find their settings through the memberships of their account.
    pub(crate) fn goes_by_members(&self, id: DatasetId) -> bool {
        let above = self.spread([id], |id| self[id].ways(Workspace).map(|link| self[link].parent));
        self.ids().any(|id| above[id.0] && self.lacks_way(id, ROW) != Cond::FALSE)
    }

    /// Those of the links that can apply to the same row as another of them.
    pub(crate) fn tie_among(&self, links: &[LinkId]) -> Vec<LinkId> {
        let meets_another = |link: &LinkId| {
            links.iter().any(|other| other != link && !self[*link].excludes(&self[*other]))
        };
        links.iter().copied().filter(meets_another).collect()
    }

    /// Whether a row is sure to have the same workspace as its parent by this link.
    pub fn has_workspace_only_by(&self, link: LinkId) -> bool {
        let ranks = self.child_of(link).ranks(Workspace);
        self.decides(Workspace, Claim::Possible, link, ROW) == Cond::TRUE
            && ranks.iter().all(|rank| !self.tie_among(rank).contains(&link))
    }

    /// Whether none of the links towards a workspace is for a row of this type.
    fn lacks_way(&self, id: DatasetId, row: Row) -> Cond {
        let applies = self[id].ways(Workspace).map(|link| self[link].applies(row));
        if self[id].kind == Some(Workspace) { Cond::FALSE } else { Cond::any(applies).not() }
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum State {
    ToOwner(DatasetId),
    /// On the way to an account, and from there to its memberships.
    ToMember(DatasetId),
}

impl<'a> Owner<'a> {
    fn walk(self, dataset: DatasetId) -> Walk<'a, Self> {
        Walk::new(self.model, self, State::ToOwner(dataset))
    }

    fn holds_id(&self, link: LinkId) -> bool {
        self.model[link].holds_id && self.model.parent_of(link).kind == Some(self.kind)
    }

    /// The owners' ids that the row itself holds.
    fn ids(&self, state: State, row: Row) -> Vec<IdValue> {
        let State::ToOwner(id) = state else { return Vec::new() };
        let (model, dataset) = (self.model, &self.model[id]);
        let own = dataset.id_value(row).filter(|_| dataset.kind == Some(self.kind));
        let held = dataset.ways(self.kind).filter(|link| self.holds_id(*link)).filter_map(|link| {
            let decides = model.decides(self.kind, self.claim, link, row);
            let id = model[link].parent_id(row)?;
            (decides != Cond::FALSE)
                .then(|| id.only_if(decides.and(model[link].names_nobody(row).not())))
        });
        own.into_iter().chain(held).collect()
    }
}

impl Rule for Owner<'_> {
    type State = State;

    fn dataset(&self, (State::ToOwner(id) | State::ToMember(id)): State) -> DatasetId {
        id
    }

    fn goals(&self, state: State, row: Row) -> Vec<Cond> {
        self.ids(state, row).into_iter().map(self.test).collect()
    }

    fn names(&self, state: State, row: Row) -> Vec<String> {
        self.ids(state, row).into_iter().map(|id| id.text).collect()
    }

    fn hops(&self, state: State) -> Vec<(Hop, State)> {
        let (model, id, mut hops) = (self.model, self.dataset(state), Vec::new());
        let up = |link: LinkId, next: fn(DatasetId) -> State| {
            (Hop::ToParent(link), next(model[link].parent))
        };
        if let State::ToOwner(_) = state {
            let links = model[id].ways(self.kind).filter(|link| !self.holds_id(*link));
            hops.extend(links.map(|link| up(link, State::ToOwner)));
        }
        let membership = model.members.as_ref().and_then(|members| members.account_link);
        match membership.filter(|_| self.via_members) {
            Some(link) if model[link].parent == id => {
                hops.push((Hop::ToChild(link), State::ToOwner(model[link].child)))
            }
            Some(_) => hops.extend(model[id].ways(Account).map(|link| up(link, State::ToMember))),
            None => {}
        }
        hops
    }

    fn allows(&self, (state, next): (State, State), hop: Hop, (from, to): (Row, Row)) -> Cond {
        let model = self.model;
        let by_link = match (hop, next) {
            (Hop::ToParent(link), State::ToOwner(_)) => {
                return model.decides(self.kind, self.claim, link, from);
            }
            (Hop::ToParent(link), _) => model.decides(Account, self.claim, link, from),
            (Hop::ToChild(_), _) => model.is_former_member(to).not(),
        };
        match state {
            State::ToOwner(id) => model.lacks_way(id, from).and(by_link),
            State::ToMember(_) => by_link,
        }
    }
}
