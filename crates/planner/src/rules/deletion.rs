//! Which rows a deletion reaches through `delete` links.

use std::cmp::Reverse;

use lapse_events::SubjectKind;
use lapse_policy::OnDelete;

use super::cause::Cause;
use super::heirs;
use super::kept_alive::kept_alive;
use super::periods::Periods;
use super::walk::{Hop, Rule, Walk};
use crate::model::{DatasetId, IdValue, LISTED, Link, LinkId, Model};
use crate::sql::{Cond, Ids, ROW, Row};

/// Planning hundreds of joins takes seconds, so only the largest children get one.
const MOST_JOINED_CHILDREN: usize = 16;

#[derive(Clone)]
pub struct Deletion<'a> {
    pub model: &'a Model,
    pub top: DatasetId,
    pub cause: Cause,
    pub(super) reached: Vec<bool>,
    /// For orphan candidates, this is the deletion that leaves them behind.
    pub(super) origin: Option<Origin>,
}

#[derive(Clone)]
pub(super) struct Origin {
    pub(super) top: DatasetId,
    pub(super) cause: Cause,
    /// Whether it has yet to run. If so, every owner that it will take counts as gone, and not only those that are
    /// shells.
    pub(super) is_foreseen: bool,
    /// The owned datasets that the search has passed, so that it doesn't go round in a cycle.
    pub(super) passed: Vec<DatasetId>,
}

/// A deletion under the periods of one moment.
pub struct Cascade<'a> {
    deletion: &'a Deletion<'a>,
    periods: &'a Periods<'a>,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum State {
    Goes {
        dataset: DatasetId,
        id_tested: bool,
    },
    /// Does this row lose its parent by this `anonymize` or `detach` link?
    Loses(LinkId),
}

impl<'a> Deletion<'a> {
    pub fn new(model: &'a Model, top: DatasetId, cause: Cause) -> Self {
        Self { model, top, cause, reached: model.reach(top, cause.erasing()), origin: None }
    }

    pub fn reaches(&self, dataset: DatasetId) -> bool {
        self.reached[dataset.0]
    }

    /// For each dataset, whether [`Self::rows_of`] could select anything, found in one pass.
    pub(crate) fn may_take(&self, periods: &Periods) -> Vec<bool> {
        let has_top =
            Cond::any(Cascade { deletion: self, periods }.ways_to_top(ROW)) != Cond::FALSE;
        let spares_immutable = matches!(
            self.cause,
            Cause::Erasure(_) | Cause::Sweep(_) | Cause::Request { .. } | Cause::Orphans(_)
        );
        let goes = |id: &DatasetId| !(self.model[*id].immutable && spares_immutable);
        let top = has_top.then_some(self.top).filter(goes);
        self.model.spread(top, |id| self.model.followers(id, self.cause.erasing()).filter(goes))
    }

    /// What a row whose parent goes must meet to go with it.
    pub fn follows(&self, dataset: DatasetId, periods: &Periods, row: Row) -> Cond {
        Cascade { deletion: self, periods }.passes(State::Goes { dataset, id_tested: false }, row)
    }

    /// What a row whose parent goes must meet to lose this link.
    pub(crate) fn may_lose(&self, link: LinkId, periods: &Periods, row: Row) -> Cond {
        Cascade { deletion: self, periods }.passes(State::Loses(link), row)
    }

    /// Whether the row is in a workspace other than the one that this deletion is confined to.
    pub(crate) fn is_in_other_workspace(&self, dataset: DatasetId, row: Row) -> Cond {
        Cond::any(self.cause.confinement().map(|ids| self.model.is_foreign(dataset, row, ids)))
    }

    /// Whether some link could lead from a row of one workspace to destroying another's.
    pub(crate) fn may_reach_other_workspace(&self) -> bool {
        let model = self.model;
        let mut links =
            model.ids().filter(|id| self.reaches(*id)).flat_map(|id| &model[id].children);
        links.any(|link| {
            matches!(model[*link].on_delete, OnDelete::Delete | OnDelete::Anonymize)
                && !model.has_workspace_only_by(*link)
        })
    }

    /// Whether a row loses only this `anonymize` link and keeps its other columns, because it is another workspace's. A
    /// row that names an account is that account's wherever it is.
    pub fn only_detaches(&self, link: LinkId, row: Row) -> Cond {
        let link = &self.model[link];
        let applies = self.cause.subjects().is_some()
            && link.on_delete == OnDelete::Anonymize
            && self.model[link.parent].kind != Some(SubjectKind::Account);
        if applies { self.is_in_other_workspace(link.child, row) } else { Cond::FALSE }
    }

    /// Whether an erasure leaves the child, though its parent by this `delete` link goes. A `keep` link to an account or a
    /// workspace says that the row outlives it, and no longer way overrules that.
    pub fn keeps_record(&self, id: LinkId, child: Row) -> Cond {
        let (model, link) = (self.model, &self.model[id]);
        let (Cause::Erasure(kind) | Cause::Sweep(kind)) = self.cause else { return Cond::FALSE };
        let has_records =
            SubjectKind::ALL.into_iter().any(|of| model.record_links(link.child, of).count() > 0);
        if !has_records || link.on_delete != OnDelete::Delete || model[link.parent].kind.is_some() {
            return Cond::FALSE;
        }
        let goes_with_account = !model.reach(self.top, None)[link.parent.0];
        model.is_record(
            link.child,
            if goes_with_account { SubjectKind::Account } else { kind },
            child,
        )
    }

    /// Whether the child stays with another parent, so that this one can go without it.
    pub fn spares(&self, link: &Link, child: Row, parent: Row) -> Cond {
        match self.cause {
            Cause::Expiry | Cause::Age | Cause::Flagging => Cond::FALSE,
            _ => self.model.is_shared(link, child, parent),
        }
    }

    /// Whether the row has a child by one of these links that it can't go without.
    pub(crate) fn is_needed(&self, links: &[LinkId], row: Row) -> Cond {
        let table = |id: LinkId| &self.model.child_of(id).table;
        let mut joined = links.to_vec();
        joined.sort_by_key(|id| Reverse(table(*id).pages));
        joined.truncate(MOST_JOINED_CHILDREN);
        Cond::any(links.iter().map(|&id| {
            let test = Cond::exists(&table(id).sql(), row.next(), self.needs(id, row.next(), row));
            if joined.contains(&id) { test } else { test.unjoined() }
        }))
    }

    pub(crate) fn needs(&self, link: LinkId, child: Row, parent: Row) -> Cond {
        let link = &self.model[link];
        link.joins(child, parent).and(self.spares(link, child, parent).not())
    }

    /// Whether the link's children lose it in the statement that deletes their parent.
    pub(crate) fn cuts_with_cycle(&self, link: LinkId) -> bool {
        self.model.is_cut_with_parent(link) && !self.cause.takes_only_credentials()
    }

    pub fn passes_down(&self, link: LinkId) -> bool {
        self.model.cascades(link, self.cause.erasing())
    }

    pub fn rows_of<'w>(&'w self, id: DatasetId, periods: &'w Periods) -> Walk<'w, Cascade<'w>> {
        self.walk(State::Goes { dataset: id, id_tested: false }, periods)
    }

    pub fn rows_losing<'w>(&'w self, link: LinkId, periods: &'w Periods) -> Walk<'w, Cascade<'w>> {
        self.walk(State::Loses(link), periods)
    }

    fn walk<'w>(&'w self, start: State, periods: &'w Periods) -> Walk<'w, Cascade<'w>> {
        Walk::new(self.model, Cascade { deletion: self, periods }, start)
    }

    /// Whether the element [`LISTED`] of a list in [`ROW`] names a parent that goes.
    pub(crate) fn takes_element(&self, id: LinkId, element: &Link, periods: &Periods) -> Cond {
        let (parent, id_tested) = (ROW.next(), self.holds_subject_id(id));
        let by_id = self.has_subject(|ids| element.names_one_of(LISTED, ids)).filter(|_| id_tested);
        let rows = self.walk(State::Goes { dataset: element.parent, id_tested }, periods);
        let is_needed = self.spares(element, LISTED, parent).not();
        let goes =
            self.model.any_parent(element, LISTED, is_needed.and(rows.test_from_goals(parent)));
        Cond::any(by_id.into_iter().chain([goes]))
    }

    /// The links by which the search goes up from this state.
    fn links(&self, state: State) -> Vec<LinkId> {
        match state {
            State::Loses(link) => vec![link],
            State::Goes { dataset, .. } => self.links_up(dataset),
        }
    }

    /// The dataset's links by which the deletion can come down to it.
    pub fn links_up(&self, id: DatasetId) -> Vec<LinkId> {
        let links = self.model[id].links.iter().copied().filter(|link| self.passes_down(*link));
        links.filter(|link| self.reaches(self.model[*link].parent)).collect()
    }

    pub fn holds_subject_id(&self, link: LinkId) -> bool {
        let link = &self.model[link];
        self.cause.subjects().is_some() && link.parent == self.top && link.has_ids()
    }

    fn is_top(&self, state: State) -> bool {
        state == State::Goes { dataset: self.top, id_tested: false }
    }

    /// Those of the row's own links that hold subjects' ids.
    fn links_with_ids(&self, state: State) -> impl Iterator<Item = &Link> {
        let links = self.links(state).into_iter();
        links.filter(|link| self.holds_subject_id(*link)).map(|link| &self.model[link])
    }

    /// `has_id` tests whether a row has one of the ids in an array.
    fn has_subject(&self, has_id: impl Fn(&str) -> Option<Cond>) -> Option<Cond> {
        let is_given = has_id(&Ids.to_string())?;
        let Cause::Sweep(kind) = self.cause else { return Some(is_given) };
        // PostgreSQL hashes an array that it is given, and searches one from a subquery from end to end for each row.
        let is_heirless = has_id(&heirs::heirless(kind, &self.model[self.top]))?;
        Some(is_given.and(Cond::Sql(format!("CASE WHEN {is_heirless} THEN true END"))))
    }

    /// Selects the rows that were written for an erased subject before its id got an heir.
    fn left_before_heirs(&self, state: State, row: Row) -> Vec<Cond> {
        let Cause::Sweep(kind) = self.cause else { return Vec::new() };
        let links = self.links(state).into_iter().filter(|link| self.holds_subject_id(*link));
        links.map(|link| heirs::predates_heir(self.model, link, kind, row)).collect()
    }
}

impl Cascade<'_> {
    fn ways_to_top(&self, row: Row) -> Vec<Cond> {
        let Deletion { model, top, cause, .. } = *self.deletion;
        vec![match cause {
            Cause::Orphans(_) => return self.deletion.orphans(self.periods, row),
            Cause::Erasure(_) | Cause::Sweep(_) | Cause::Revocation(_) => Cond::any(
                self.deletion.has_subject(|ids| Some(model[top].id_value(row)?.is_among(ids))),
            ),
            Cause::Inactivity => {
                self.periods.is_due_for_anonymizing(top, row).and(model[top].is_anonymized(row))
            }
            Cause::Expiry => Cond::Sql(format!("({}) IN (TABLE lapse_going)", row.address())),
            Cause::Age => {
                self.periods.is_due(top, row).and(kept_alive(self.periods, top).test(row).not())
            }
            Cause::Request { aim, .. } => aim.reaches(model, top, row),
            Cause::Flagging => Cond::FALSE,
        }]
    }
}

impl Rule for Cascade<'_> {
    type State = State;

    fn dataset(&self, state: State) -> DatasetId {
        match state {
            State::Goes { dataset, .. } => dataset,
            State::Loses(link) => self.deletion.model[link].child,
        }
    }

    fn goals(&self, state: State, row: Row) -> Vec<Cond> {
        let links = self.deletion.links_with_ids(state);
        let by_id =
            links.filter_map(|link| self.deletion.has_subject(|ids| link.names_one_of(row, ids)));
        let own = match state {
            State::Loses(link) => self.deletion.orphaned_history(link, row),
            _ if self.deletion.is_top(state) => self.ways_to_top(row),
            _ => Vec::new(),
        };
        own.into_iter().chain(by_id).chain(self.deletion.left_before_heirs(state, row)).collect()
    }

    /// The ids of the subjects that the row may go with.
    fn names(&self, state: State, row: Row) -> Vec<String> {
        let deletion = self.deletion;
        let is_subject = deletion.is_top(state) && !matches!(deletion.cause, Cause::Orphans(_));
        let own = deletion.model[deletion.top].id_value(row).filter(|_| is_subject);
        let names = |id: IdValue| {
            id.has_other_spellings().then(|| id.as_given()).into_iter().chain([id.text])
        };
        let held = deletion.links_with_ids(state).filter_map(|link| link.parent_id(row));
        own.into_iter().chain(held).flat_map(names).collect()
    }

    fn lists_of_names(&self, state: State, row: Row) -> Vec<String> {
        let listed = |link: &Link| {
            let id = link.element.as_ref()?.parent_id(LISTED)?;
            Some(format!("ARRAY(SELECT {} FROM {} {LISTED})", id.text, link.elements(row)))
        };
        let former = (self.dataset(state) == self.deletion.top)
            .then(|| self.deletion.former_owners(self.periods, row));
        let lists = self.deletion.links_with_ids(state).filter_map(listed);
        lists.chain(former.into_iter().flatten()).collect()
    }

    fn hops(&self, state: State) -> Vec<(Hop, State)> {
        let deletion = self.deletion;
        let hop = |link: LinkId| {
            let dataset = deletion.model[link].parent;
            let id_tested = deletion.holds_subject_id(link);
            (Hop::ToParent(link), State::Goes { dataset, id_tested })
        };
        deletion.links(state).into_iter().map(hop).collect()
    }

    fn passes(&self, state: State, row: Row) -> Cond {
        let (Deletion { model, cause, .. }, id) = (self.deletion, self.dataset(state));
        let may_touch = || self.periods.may_touch(id, row);
        let may_go = match (state, cause) {
            (State::Loses(_), Cause::Request { .. }) => may_touch(),
            // A workspace's erasure has to cut the links of others' rows, or it could never end.
            (State::Loses(_), _) => return may_touch(),
            (_, Cause::Erasure(_) | Cause::Sweep(_) | Cause::Orphans(_)) => may_touch(),
            (_, Cause::Request { .. }) => may_touch().and(model[id].existed(row)),
            // At expiry, a row that may not be touched has already kept the top row out of `lapse_going`.
            _ => Cond::TRUE,
        };
        let links = self.deletion.links(state);
        if links.iter().all(|link| model.has_workspace_only_by(*link)) {
            return may_go;
        }
        may_go.and(self.deletion.is_in_other_workspace(id, row).not())
    }

    fn reads_queue(&self) -> bool {
        matches!(self.deletion.cause, Cause::Orphans(_))
    }

    fn allows(&self, _states: (State, State), hop: Hop, (child, parent): (Row, Row)) -> Cond {
        let (Hop::ToParent(link) | Hop::ToChild(link)) = hop;
        let is_shared = self.deletion.spares(&self.deletion.model[link], child, parent);
        Cond::any([is_shared, self.deletion.keeps_record(link, child)]).not()
    }
}
