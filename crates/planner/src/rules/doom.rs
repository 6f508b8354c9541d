//! Which rows a deletion reaches through `delete` links.

use lapse_events::SubjectKind;

use super::{Periods, is_kept_alive};
use crate::demand::Aim;
use crate::key::{IDS, WITHIN};
use crate::model::{DatasetId, LinkId, Model};
use crate::sql::{Cond, Row};
use crate::walk::{Hop, Rule, Walk};

/// Why the rows at the top go.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Cause {
    /// They are the subjects in `$2`.
    Erasure(SubjectKind),
    /// The same, except for the erased subjects whose id a new row has been given.
    Sweep(SubjectKind),
    /// Only their credentials go, whatever lies between.
    Revocation(SubjectKind),
    /// They are accounts that were anonymized for inactivity, and only their credentials go.
    Inactivity,
    /// They are in `lapse_going`: due, and with nothing below that keeps them.
    Expiry,
    /// The same, tested on each row where it stands.
    Age,
    /// A request names them.
    Request { aim: Aim, ends_access: bool },
    /// None goes: their hold flags are set or cleared.
    Flagging,
}

pub(crate) struct Doom<'a> {
    model: &'a Model,
    pub(crate) top: DatasetId,
    pub(crate) cause: Cause,
    reached: Vec<bool>,
}

/// A deletion under the periods of one moment.
pub(crate) struct Cascade<'a> {
    doom: &'a Doom<'a>,
    periods: &'a Periods<'a>,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) enum State {
    Goes {
        dataset: DatasetId,
        id_tested: bool,
    },
    /// Does this row lose its parent by this `anonymize` or `detach` link?
    Loses(LinkId),
}

impl Cause {
    /// The kind of subject whose ids are in `$2`.
    pub(crate) fn subjects(self) -> Option<SubjectKind> {
        match self {
            Self::Erasure(kind) | Self::Sweep(kind) | Self::Revocation(kind) => Some(kind),
            _ => None,
        }
    }

    fn erasing(self) -> Option<SubjectKind> {
        if self == Self::Inactivity { Some(SubjectKind::Account) } else { self.subjects() }
    }

    /// Whether no hold stands in the way, since nothing is touched that a hold could cover.
    pub(crate) fn takes_only_credentials(self) -> bool {
        matches!(
            self,
            Self::Revocation(_) | Self::Inactivity | Self::Request { ends_access: true, .. }
        )
    }

    /// The ids of the only workspaces whose rows may go.
    fn confinement(self) -> Option<&'static str> {
        match self {
            Self::Request { aim, .. } if aim.within == Some(SubjectKind::Workspace) => Some(WITHIN),
            _ => (self.subjects() == Some(SubjectKind::Workspace)).then_some(IDS),
        }
    }
}

impl<'a> Doom<'a> {
    pub(crate) fn new(model: &'a Model, top: DatasetId, cause: Cause) -> Self {
        Self { model, top, cause, reached: model.reach(top, cause.erasing()) }
    }

    pub(crate) fn reaches(&self, dataset: DatasetId) -> bool {
        self.reached[dataset.0]
    }

    /// For each dataset, whether [`Self::rows_of`] could select anything, found in one pass.
    pub(crate) fn may_take(&self, periods: &Periods) -> Vec<bool> {
        let (model, mut takes) = (self.model, vec![false; self.reached.len()]);
        let has_top = Cascade { doom: self, periods }.is_at_top(Row::TARGET) != Cond::FALSE;
        let spares_immutable =
            matches!(self.cause, Cause::Erasure(_) | Cause::Sweep(_) | Cause::Request { .. });
        let mut pending = Vec::from_iter(has_top.then_some(self.top));
        while let Some(id) = pending.pop() {
            let is_spared = model[id].immutable && spares_immutable;
            if !is_spared && !std::mem::replace(&mut takes[id.0], true) {
                let links = model[id]
                    .children
                    .iter()
                    .filter(|link| model.cascades(**link, self.cause.erasing()));
                pending.extend(links.map(|link| model[*link].child));
            }
        }
        takes
    }

    /// What a row whose parent goes must meet to go with it.
    pub(crate) fn follows(&self, dataset: DatasetId, periods: &Periods, row: Row) -> Cond {
        Cascade { doom: self, periods }.passes(State::Goes { dataset, id_tested: false }, row)
    }

    pub(crate) fn passes_down(&self, link: LinkId) -> bool {
        self.model.cascades(link, self.cause.erasing())
    }

    pub(crate) fn rows_of<'w>(
        &'w self,
        dataset: DatasetId,
        periods: &'w Periods,
    ) -> Walk<'w, Cascade<'w>> {
        let start = State::Goes { dataset, id_tested: false };
        Walk::new(self.model, Cascade { doom: self, periods }, start)
    }

    pub(crate) fn rows_losing<'w>(
        &'w self,
        link: LinkId,
        periods: &'w Periods,
    ) -> Walk<'w, Cascade<'w>> {
        Walk::new(self.model, Cascade { doom: self, periods }, State::Loses(link))
    }

    fn links(&self, state: State) -> Vec<LinkId> {
        match state {
            State::Loses(link) => vec![link],
            State::Goes { dataset, .. } => {
                let leads_up = |link: &LinkId| {
                    self.model.cascades(*link, self.cause.erasing())
                        && self.reaches(self.model[*link].parent)
                };
                self.model[dataset].links.iter().copied().filter(leads_up).collect()
            }
        }
    }

    pub(crate) fn holds_subject_id(&self, link: LinkId) -> bool {
        let link = &self.model[link];
        self.cause.subjects().is_some() && link.parent == self.top && link.holds_id
    }

    fn subject_ids(&self) -> String {
        let (Cause::Sweep(kind), Some(key)) = (self.cause, self.model[self.top].id_key()) else {
            return IDS.to_owned();
        };
        let heir = Row::Named("heir");
        let id = key.of_row(heir);
        format!(
            "ARRAY(SELECT s.id FROM lapse.subjects s WHERE s.kind = '{kind}' AND s.id = ANY({IDS})\n\
             AND (s.state IN ('erasing', 'deferred') OR s.has_shell OR s.state = 'erased'\n\
             AND NOT EXISTS (SELECT FROM {} {heir} WHERE {} = s.id::{})))",
            key.table, id.sql, id.type_name
        )
    }
}

impl Cascade<'_> {
    fn is_at_top(&self, row: Row) -> Cond {
        let Doom { model, top, cause, .. } = *self.doom;
        match cause {
            Cause::Erasure(_) | Cause::Sweep(_) | Cause::Revocation(_) => {
                Cond::any(model[top].id_value(row).map(|id| id.is_among(&self.doom.subject_ids())))
            }
            Cause::Inactivity => {
                self.periods.is_due_for_anonymizing(top, row).and(model[top].is_anonymized(row))
            }
            Cause::Expiry => Cond::Sql(format!("({}) IN (TABLE lapse_going)", row.address())),
            Cause::Age => {
                self.periods.is_due(top, row).and(is_kept_alive(self.periods, top, row).not())
            }
            Cause::Request { aim, .. } => aim.reaches(model, top, row),
            Cause::Flagging => Cond::FALSE,
        }
    }
}

impl Rule for Cascade<'_> {
    type State = State;

    fn dataset(&self, state: State) -> DatasetId {
        match state {
            State::Goes { dataset, .. } => dataset,
            State::Loses(link) => self.doom.model[link].child,
        }
    }

    fn goals(&self, state: State, row: Row) -> Vec<Cond> {
        let doom = self.doom;
        let is_top = state == State::Goes { dataset: doom.top, id_tested: false };
        let by_id = doom.links(state).into_iter().filter(|link| doom.holds_subject_id(*link));
        let by_id = by_id.filter_map(|link| doom.model[link].parent_id(row));
        let by_id = by_id.map(|id| id.is_among(&doom.subject_ids()));
        is_top.then(|| self.is_at_top(row)).into_iter().chain(by_id).collect()
    }

    /// The ids of the subjects that the row may go with.
    fn names(&self, state: State, row: Row) -> Vec<String> {
        let (doom, model) = (self.doom, self.doom.model);
        let is_top = state == State::Goes { dataset: doom.top, id_tested: false };
        let by_id = doom.links(state).into_iter().filter(|link| doom.holds_subject_id(*link));
        let by_id = by_id.filter_map(|link| model[link].parent_id(row));
        model[doom.top]
            .id_value(row)
            .filter(|_| is_top)
            .into_iter()
            .chain(by_id)
            .map(|id| id.text)
            .collect()
    }

    fn hops(&self, state: State) -> Vec<(Hop, State)> {
        let doom = self.doom;
        let hop = |link: LinkId| {
            let (dataset, id_tested) = (doom.model[link].parent, doom.holds_subject_id(link));
            (Hop::ToParent(link), State::Goes { dataset, id_tested })
        };
        doom.links(state).into_iter().map(hop).collect()
    }

    fn passes(&self, state: State, row: Row) -> Cond {
        let (Doom { model, cause, .. }, id) = (self.doom, self.dataset(state));
        let yields = || self.periods.yields(id, row);
        let may_go = match (state, cause) {
            (State::Loses(_), _) => return yields(),
            (_, Cause::Erasure(_) | Cause::Sweep(_)) => yields(),
            (_, Cause::Request { .. }) => yields().and(model[id].existed(row)),
            // At expiry, a row that doesn't yield has already kept the top row out of `lapse_going`.
            _ => Cond::TRUE,
        };
        let own_ways = model[id].owner_links(SubjectKind::Workspace);
        let has_other_ways = self.doom.links(state).iter().any(|link| own_ways != [*link]);
        let Some(ids) = cause.confinement().filter(|_| has_other_ways) else { return may_go };
        may_go
            .and(model.any_owner(SubjectKind::Workspace, (id, row), &|id| id.is_outside(ids)).not())
    }
}
