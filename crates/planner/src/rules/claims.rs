//! What somebody else has a claim on. A deletion may lead to an owned parent or an object that no cause of its own
//! names, so the ledger notes whose the deleted row was, and such a thing goes only if it is nobody else's.

use lapse_events::SubjectKind::{self, Account, Workspace};
use lapse_policy::OnDelete;

use super::cleanup_owner::CleanupOwner;
use super::ownership::Claim;
use super::periods::Periods;
use super::walk::{Hop, Rule, Walk};
use crate::model::{DatasetId, IdValue, LinkId, Model};
use crate::sql::{Cond, Ids, Row, literal};

/// The names that the search below an owned parent compares with.
const LEAVER: Row = Row::Named("leaver");

impl Model {
    /// A text array with the names of the row itself, of the rows with folders that it is a part of, and of its accounts
    /// and workspaces. `owned` is the link to a parent that it is about to let go of.
    pub fn owner_names(&self, id: DatasetId, row: Row, owned: Option<LinkId>) -> String {
        let of_kind = |kind| {
            let root = self.root(kind).filter(|_| self[id].has_owner(kind))?;
            let (name, ids) = (self.name(root, "owner"), self.owners(kind, Claim::Sure, id, row));
            Some(format!("ARRAY(SELECT {name} FROM unnest({ids}) owner)"))
        };
        let (mut accounts, workspaces) = (of_kind(Account), of_kind(Workspace));
        // A workspace's row doesn't get to speak for an account by using what that account has.
        if let (Some(link), Some(own), Some(homes)) = (owned, &mut accounts, &workspaces)
            && let decides = self.decides(Account, Claim::Possible, link, row)
            && decides != Cond::FALSE
        {
            *own = format!("CASE WHEN {decides} AND {homes} <> '{{}}' THEN '{{}}' ELSE {own} END");
        }
        let wholes = Walk::new(self, Wholes(self), (id, true)).gather(row);
        let inherited = self.orphan_kinds_in(id).into_iter().map(|it| self.former_owners(it, row));
        let all =
            Vec::from_iter([wholes].into_iter().chain(accounts).chain(workspaces).chain(inherited));
        format!("array_remove({}, NULL)", all.join(" || "))
    }

    /// The row's name, as the ledger has it among others.
    pub(crate) fn name_of(&self, id: DatasetId, row: Row) -> String {
        self.name(id, &self[id].id_value(row).map_or("''".to_owned(), |own| own.text))
    }

    fn name(&self, id: DatasetId, text: &str) -> String {
        format!("lapse.name({}, ({text}) COLLATE \"default\")", literal(&self[id].name))
    }

    /// Whether the names have a subject of this kind.
    pub(crate) fn names_any(&self, kind: SubjectKind, names: &str) -> Cond {
        Cond::any(self.root(kind).map(|root| {
            let is_one = format!("starts_with(named, {})", self.name(root, "''"));
            Cond::exists(&format!("unnest({names})"), Row::Named("named"), Cond::Sql(is_one))
        }))
    }

    /// Whether the names have a subject in `$ids`.
    pub(super) fn names_any_given(&self, kind: SubjectKind, names: &str) -> Cond {
        Cond::any(self.root(kind).map(|root| {
            Cond::Sql(format!(
                "{names} && ARRAY(SELECT {} FROM unnest({Ids}) given (id))",
                self.name(root, "id")
            ))
        }))
    }

    /// Whether the names are known, and have none of the subjects in `$ids`. An account in no workspace may go with any.
    fn names_only_others(&self, kind: SubjectKind, names: &str) -> Cond {
        let may_be_taken = (kind == Workspace)
            .then(|| self.names_any(Account, names).and(self.names_any(Workspace, names).not()));
        let is_unknown = Cond::Sql(format!("{names} = '{{}}'"));
        Cond::any([is_unknown, self.names_any_given(kind, names), Cond::any(may_be_taken)]).not()
    }

    fn has_unnamed_owner(&self, kind: SubjectKind, id: DatasetId, row: Row, names: &str) -> Cond {
        let Some(root) = self.root(kind) else { return Cond::FALSE };
        let is_named =
            |own: IdValue| Cond::Sql(format!("{} = ANY({names})", self.name(root, &own.text)));
        self.any_owner(kind, Claim::Possible, id, row, &|own| own.fails(&is_named))
    }

    /// Whether the row is in a workspace that the names lack. A person's row that was in no workspace may own something
    /// in any of them.
    fn is_other_workspaces(&self, id: DatasetId, row: Row, names: &str) -> Cond {
        let is_unknown = Cond::Sql(format!("{names} = '{{}}'"));
        let counts = Cond::any([self.names_any(Workspace, names), is_unknown]);
        self.has_unnamed_owner(Workspace, id, row, names).and(counts)
    }

    /// Whether the row has an account that the names lack. A workspace's own row may take what a member has put there.
    fn is_other_accounts(&self, id: DatasetId, row: Row, names: &str) -> Cond {
        let is_the_workspaces = Cond::all([
            self.names_any(Account, names).not(),
            self.names_any(Workspace, names),
            self.any_owner(Workspace, Claim::Possible, id, row, &|own| own.test("IS NOT NULL")),
        ]);
        self.has_unnamed_owner(Account, id, row, names).and(is_the_workspaces.not())
    }

    /// The `keep` links that make a row the record of an account or a workspace.
    pub(crate) fn record_links(
        &self,
        id: DatasetId,
        kind: SubjectKind,
    ) -> impl Iterator<Item = LinkId> {
        self[id].ways(kind).filter(move |link| {
            let (own, is_direct) = (&self[*link], self.parent_of(*link).kind == Some(kind));
            is_direct
                && own.on_delete == OnDelete::Keep
                && !own.is_for_strays()
                && !self[id].is_credential
        })
    }

    /// Whether the row belongs to a subject of this kind by a `keep` link, and so is to outlive its erasure.
    pub(super) fn is_record(&self, id: DatasetId, kind: SubjectKind, row: Row) -> Cond {
        let decides =
            |link| self.decides(kind, Claim::Possible, link, row).and(self[link].is_set(row));
        Cond::any(self.record_links(id, kind).map(decides))
    }
}

impl Periods<'_> {
    /// Whether an owned parent stays, though a row with these [names](Model::owner_names) was the last to point at it.
    pub fn is_claimed(&self, id: DatasetId, row: Row, names: &str, owner: CleanupOwner) -> Cond {
        let test =
            Walk::new(self.model, Claims { periods: self, owner }, State::Parent(id)).test(row);
        Cond::exists(&format!("(SELECT {names} AS names)"), LEAVER, test)
    }
}

/// The search upward for the rows that a row is a part of. Its state says whether this is the row itself.
struct Wholes<'a>(&'a Model);

impl Rule for Wholes<'_> {
    type State = (DatasetId, bool);

    fn dataset(&self, (id, _): Self::State) -> DatasetId {
        id
    }

    fn goals(&self, (id, is_first): Self::State, _row: Row) -> Vec<Cond> {
        Vec::from_iter((is_first || !self.0[id].folders.is_empty()).then_some(Cond::TRUE))
    }

    fn names(&self, state: Self::State, row: Row) -> Vec<String> {
        self.goals(state, row).iter().map(|_| self.0.name_of(state.0, row)).collect()
    }

    fn hops(&self, (id, _): Self::State) -> Vec<(Hop, Self::State)> {
        let links =
            self.0[id].links.iter().filter(|link| self.0[**link].on_delete == OnDelete::Delete);
        links.map(|link| (Hop::ToParent(*link), (self.0[*link].parent, false))).collect()
    }
}

/// The search from an owned parent, down through all that its deletion would destroy.
struct Claims<'a> {
    periods: &'a Periods<'a>,
    owner: CleanupOwner,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum State {
    Parent(DatasetId),
    /// A child by this link.
    Below(LinkId),
}

impl Rule for Claims<'_> {
    type State = State;

    fn dataset(&self, state: State) -> DatasetId {
        match state {
            State::Parent(id) => id,
            State::Below(link) => self.periods.model[link].child,
        }
    }

    fn goals(&self, state: State, row: Row) -> Vec<Cond> {
        let (model, id, names) =
            (self.periods.model, self.dataset(state), &format!("{LEAVER}.names"));
        let [workspaces, accounts] =
            [model.is_other_workspaces(id, row, names), model.is_other_accounts(id, row, names)];
        let State::Below(link) = state else { return vec![workspaces, accounts] };
        let has_own_way = |kind| model[id].ways(kind).any(|way| way != link);
        let goes = model[link].on_delete == OnDelete::Delete;
        // An erasure takes other people's replies with a post, and a request takes rows whatever their period.
        // That is not so for the row of somebody else, which has only mentioned the subject and has gone for another cause.
        let is_anothers = self.owner.subjects().map(|kind| model.names_only_others(kind, names));
        let is_by_age = matches!(self.owner, CleanupOwner::Job | CleanupOwner::Audit);
        let is_young = (goes && model[id].delete_after.is_some()).then(|| {
            let counts = if is_by_age { Cond::TRUE } else { Cond::any(is_anothers.clone()) };
            counts.and(self.periods.is_due(id, row).not())
        });
        let is_record =
            self.owner.subjects().filter(|_| goes).map(|kind| model.is_record(id, kind, row));
        let others = [
            has_own_way(Workspace).then_some(workspaces),
            has_own_way(Account).then(|| accounts.and(Cond::all(is_anothers))),
        ];
        others.into_iter().chain([is_young, is_record]).flatten().collect()
    }

    fn hops(&self, state: State) -> Vec<(Hop, State)> {
        let model = self.periods.model;
        if matches!(state, State::Below(link) if !model.cascades(link, None)) {
            return Vec::new();
        }
        let destroys = |link: &&LinkId| {
            let own = &model[**link];
            !own.owns_parent && matches!(own.on_delete, OnDelete::Delete | OnDelete::Anonymize)
        };
        let links = model[self.dataset(state)].children.iter().filter(destroys);
        links.map(|link| (Hop::ToChild(*link), State::Below(*link))).collect()
    }
}
