//! Which expired rows stay whole because something below them is not due.

use lapse_events::SubjectKind::Workspace;
use lapse_policy::OnDelete;

use super::ownership::Claim;
use super::periods::Periods;
use super::walk::{Hop, Rule, Walk};
use crate::model::{DatasetId, LinkId};
use crate::sql::{Cond, ROW, Row};

pub fn kept_alive<'a>(periods: &'a Periods, top: DatasetId) -> Walk<'a, impl Rule> {
    let depends_on_tenant = periods.without_tenants().is_due(top, ROW) != periods.is_due(top, ROW);
    Walk::new(periods.model, KeptAlive { periods, top, depends_on_tenant }, State::Top)
}

struct KeptAlive<'a> {
    periods: &'a Periods<'a>,
    top: DatasetId,
    /// Whether a workspace's setting or order can make the top row due.
    depends_on_tenant: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum State {
    Top,
    Below(DatasetId),
    /// Below a row that is due only by its workspace's setting or order.
    DueByTenantSetting(DatasetId),
    /// Below a row that is due only by its workspace's setting or order, and in a workspace that its parent is not in.
    InOtherWorkspace(DatasetId),
}

impl KeptAlive<'_> {
    fn may_leave_workspace(&self, link: LinkId) -> bool {
        let model = self.periods.model;
        let child = model.child_of(link);
        // A row with a period of its own has been asked whether it is due.
        let is_changed = match model[link].on_delete {
            OnDelete::Delete => child.delete_after.is_none(),
            other => other == OnDelete::Anonymize,
        };
        is_changed && child.has_owner(Workspace) && !model.has_workspace_only_by(link)
    }
}

impl Rule for KeptAlive<'_> {
    type State = State;

    fn dataset(&self, state: State) -> DatasetId {
        match state {
            State::Top => self.top,
            State::Below(id) | State::DueByTenantSetting(id) | State::InOtherWorkspace(id) => id,
        }
    }

    fn goals(&self, state: State, row: Row) -> Vec<Cond> {
        let id = self.dataset(state);
        let dataset = &self.periods.model[id];
        vec![match state {
            State::Top | State::DueByTenantSetting(_) => Cond::FALSE,
            State::InOtherWorkspace(_) => self.periods.is_past_order(id, row).not(),
            _ if dataset.kind.is_some() || (dataset.immutable && id != self.top) => Cond::TRUE,
            _ if dataset.delete_after.is_some() || id == self.top => {
                self.periods.is_due(id, row).not()
            }
            _ => self.periods.may_touch(id, row).not(),
        }]
    }

    fn hops(&self, state: State) -> Vec<(Hop, State)> {
        let (model, mut hops) = (self.periods.model, Vec::new());
        let is_by_tenant =
            matches!(state, State::Top | State::DueByTenantSetting(_)) && self.depends_on_tenant;
        for &link in &model[self.dataset(state)].children {
            let (child, deletes) = (model[link].child, model[link].on_delete == OnDelete::Delete);
            let mut hop = |next| hops.push((Hop::ToChild(link), next));
            if deletes && matches!(state, State::Top | State::Below(_)) {
                hop(State::Below(child));
            }
            if deletes && is_by_tenant {
                hop(State::DueByTenantSetting(child));
            }
            if is_by_tenant && self.may_leave_workspace(link) {
                hop(State::InOtherWorkspace(child));
            }
        }
        hops
    }

    fn allows(&self, (state, next): (State, State), _hop: Hop, (from, to): (Row, Row)) -> Cond {
        let workspaces = |id, row| self.periods.model.owners(Workspace, Claim::Possible, id, row);
        let crosses = match next {
            State::InOtherWorkspace(child) => {
                let above = workspaces(self.dataset(state), from);
                Cond::Sql(format!("NOT {} <@ {above}", workspaces(child, to)))
            }
            State::DueByTenantSetting(_) => Cond::TRUE,
            _ => return Cond::TRUE,
        };
        let is_due_anyway = (state == State::Top)
            .then(|| self.periods.without_tenants().for_outer_row().is_due(self.top, from));
        Cond::any(is_due_anyway).not().and(crosses)
    }
}
