//! Which orphan candidates go, and whose they were. What is below them goes as in any deletion.

use lapse_policy::OnDelete;

use super::cause::Cause;
use super::cleanup_owner::CleanupOwner;
use super::deletion::{Deletion, Origin};
use super::periods::Periods;
use crate::model::{DatasetId, LinkId, Model, ORPHAN, OrphanKind};
use crate::sql::{Cond, Row, literal};

impl Model {
    /// Whether a shell can be left pointing by this link at a parent that it owns.
    pub(crate) fn shell_may_keep(&self, link: LinkId) -> bool {
        self[link].owns_parent
            && self.may_stay()[self[link].child.0]
            && !self.is_cleared_in_shell(link)
    }

    /// Whether the row is, or is about to be, the shell of an account or workspace that still points at its owned
    /// parent.
    pub fn is_erased_owner(&self, link: LinkId, row: Row) -> Cond {
        let child = self.child_of(link);
        let subject = child.kind.zip(child.id_value(row)).filter(|_| self.shell_may_keep(link));
        Cond::any(subject.map(|(kind, id)| id.is_being_erased(kind)))
    }
}

impl<'a> Deletion<'a> {
    pub fn of_orphans(model: &'a Model, top: DatasetId, owner: CleanupOwner) -> Self {
        let origin = owner.subjects().and_then(|kind| {
            // A subject whose row has just gone may have an heir already.
            let is_recorded = owner == CleanupOwner::Erasure(kind);
            let cause = if is_recorded { Cause::Sweep(kind) } else { Cause::Erasure(kind) };
            Some(Origin { top: model.root(kind)?, cause, is_foreseen: false, passed: Vec::new() })
        });
        Self { origin, ..Self::new(model, top, Cause::Orphans(Some(owner))) }
    }

    /// The deletions that will follow from this one and could reach the dataset, and then this one itself.
    pub fn with_follow_ups(&self, id: DatasetId) -> Vec<Self> {
        let origin =
            Origin { top: self.top, cause: self.cause, is_foreseen: true, passed: Vec::new() };
        let later = self.onward(&origin, self.cause.subjects().map(CleanupOwner::Rehearsal), id);
        [later, vec![self.clone()]].concat()
    }

    fn onward(&self, origin: &Origin, owner: Option<CleanupOwner>, id: DatasetId) -> Vec<Self> {
        let model = self.model;
        let is_new =
            |top: &DatasetId| !origin.passed.contains(top) && model.reach(*top, None)[id.0];
        let tops = Vec::from_iter(model.owned().filter(is_new));
        if tops.is_empty() {
            return Vec::new();
        }
        let reached = model.full_reach(origin.top, origin.cause.subjects());
        let cause = Cause::Orphans(owner);
        let follow_up = |top| Self { origin: Some(origin.clone()), ..Self::new(model, top, cause) };
        tops.into_iter().filter(|top| reached[top.0]).map(follow_up).collect()
    }

    /// The links by which owners that are still there may count as gone, each with the deletions that take them.
    fn departing_owners(&self) -> Vec<(LinkId, Vec<Self>)> {
        let (Some(origin), Cause::Orphans(owner)) = (&self.origin, self.cause) else {
            return Vec::new();
        };
        let further =
            Origin { passed: [&origin.passed[..], &[self.top]].concat(), ..origin.clone() };
        let departs = |link: &LinkId| origin.is_foreseen || self.model.shell_may_keep(*link);
        let with_deletions = |link: LinkId| {
            let mut deletions = self.onward(&further, owner, self.model[link].child);
            deletions.push(Self::new(self.model, origin.top, origin.cause));
            (link, deletions)
        };
        self.model.owning_links(self.top).into_iter().filter(departs).map(with_deletions).collect()
    }

    fn claims(&self) -> Cond {
        match self.cause {
            Cause::Orphans(Some(owner)) => owner.claims(self.model),
            _ => Cond::FALSE,
        }
    }

    /// The rows at the top that go, as alternatives.
    pub(super) fn orphans(&self, periods: &Periods, row: Row) -> Vec<Cond> {
        let (model, claims) = (self.model, self.claims());
        let of_kind = |orphan: OrphanKind| match orphan {
            OrphanKind::History(link) if model[link].on_delete == OnDelete::Delete => {
                model.is_orphan(orphan, row, &claims)
            }
            OrphanKind::History(_) => Vec::new(),
            OrphanKind::Parent(_) => {
                let is_free = self.is_free(periods, row, &format!("{ORPHAN}.owners"));
                self.ownerless(
                    model.is_orphan(orphan, row, &claims.clone().and(is_free)),
                    periods,
                    row,
                )
            }
        };
        model.orphan_kinds_in(self.top).into_iter().flat_map(of_kind).collect()
    }

    /// Whether nobody but these owners has a claim on the owned parent.
    fn is_free(&self, periods: &Periods, row: Row, owners: &str) -> Cond {
        let owner =
            if let Cause::Orphans(Some(owner)) = self.cause { owner } else { CleanupOwner::Job };
        periods.is_claimed(self.top, row, owners, owner).not()
    }

    /// The owned parents that go. `ways` select those that the ledger has noted, and this adds those whose owners are going.
    fn ownerless(&self, mut ways: Vec<Cond>, periods: &Periods, row: Row) -> Vec<Cond> {
        let owners = self.departing_owners();
        for (link, deletions) in &owners {
            let names = self.model.owner_names(self.model[*link].child, row.next(), Some(*link));
            let (link, is_free) = (&self.model[*link], self.is_free(periods, row, &names));
            for deletion in deletions {
                let going = deletion.rows_of(link.child, periods).selections(row.next());
                let lets_go =
                    |goes: Cond| self.model.any_child(link, row, goes.and(is_free.clone()));
                ways.extend(going.into_iter().map(lets_go));
            }
        }
        if self.origin.as_ref().is_some_and(|origin| origin.is_foreseen) {
            ways = vec![Cond::any(ways)];
        }
        let is_unused = self.is_still_used(&owners, periods, row).not();
        ways.into_iter().map(|way| way.and(is_unused.clone())).collect()
    }

    /// Whether a row that stays whole points at the owned parent.
    fn is_still_used(&self, owners: &[(LinkId, Vec<Self>)], periods: &Periods, row: Row) -> Cond {
        let (model, below) = (self.model, row.next());
        let is_recorded = matches!(self.cause, Cause::Orphans(Some(CleanupOwner::Erasure(_))));
        Cond::any(model.claims_on(self.top).into_iter().map(|id| {
            let link = &model[id];
            let deletions =
                owners.iter().filter(|(own, _)| *own == id).flat_map(|(_, deletions)| deletions);
            let goes = deletions.map(|deletion| deletion.rows_of(link.child, periods).test(below));
            // A shell of another erasure counts as gone. Otherwise two shells would each leave the parent to the other.
            let departs =
                Cond::any(goes.chain(is_recorded.then(|| model.is_erased_owner(id, below))));
            model.any_child(link, row, departs.not())
        }))
    }

    /// The rows at the top that lose this `anonymize` or `detach` link, to a parent that has gone or been changed.
    pub(super) fn orphaned_history(&self, link: LinkId, row: Row) -> Vec<Cond> {
        let (model, orphan) = (self.model, OrphanKind::History(link));
        if model[link].child != self.top
            || model.keeps_history(link, true)
            || !model.orphan_kinds_in(self.top).contains(&orphan)
        {
            return Vec::new();
        }
        let is_lost = model
            .keeps_history(link, false)
            .then(|| Cond::Sql(format!("{ORPHAN}.written IS NULL")));
        model.is_orphan(orphan, row, &self.claims().and(Cond::all(is_lost)))
    }

    /// Text arrays with the ids of the subjects that a row at the top may go with.
    pub(super) fn former_owners(&self, periods: &Periods, row: Row) -> Vec<String> {
        let (model, below) = (self.model, row.next());
        let Some(origin) = &self.origin else { return Vec::new() };
        let start = format!("lapse.name({}, '')", literal(&model[origin.top].name));
        let remembered = |orphan| {
            let names = model.former_lineage(orphan, row);
            format!(
                "ARRAY(SELECT substr(name, length({start}) + 1) FROM unnest({names}) name WHERE starts_with(name, {start}))"
            )
        };
        let mut lists = Vec::from_iter(model.orphan_kinds_in(self.top).into_iter().map(remembered));
        for (link, deletions) in self.departing_owners() {
            let (link, table) = (&model[link], model.child_of(link).table.sql());
            lists.extend(deletions.iter().map(|deletion| {
                let ids = deletion.rows_of(link.child, periods).gather(below);
                let joins = link.joins(below, row);
                format!("ARRAY(SELECT unnest({ids}) FROM {table} {below} WHERE {joins})")
            }));
        }
        lists
    }
}
