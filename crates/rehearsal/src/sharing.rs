//! The rows that an erasure takes though they are also somebody else's. The links are what is being tested, so the
//! names of columns count here too.

use lapse_advisor::guesses::{Role, unlinked_ids};
use lapse_events::SubjectKind::{self, Account, Workspace};
use lapse_planner::model::{DatasetId, IdValue, Link, LinkId, Pair};
use lapse_planner::rules::{Claim, chosen_way};
use lapse_planner::sql::{Cond, Ids, ROW, Statement, literal};
use lapse_planner::statements::{any_of, is_among};
use lapse_policy::OnDelete;
use lapse_witness::Erasure;

pub(crate) struct Sharing {
    pub(crate) dataset: String,
    /// Selects the number of such rows, and an array that says for each way whether some go by it.
    pub(crate) sql: Statement,
    pub(crate) id: DatasetId,
    pub(crate) ways: Vec<LinkId>,
}

pub(crate) struct Sharings<'a>(pub(crate) Erasure<'a>);

impl Sharings<'_> {
    /// A query for each dataset that could have shared rows.
    pub(crate) fn all(&self) -> Vec<Sharing> {
        let (model, deletion, periods) =
            (self.0.model, &self.0.plan.deletion, &self.0.holds.periods);
        let reached = model.full_reach(deletion.top, deletion.cause.subjects());
        let sharing = |id: DatasetId| {
            let (dataset, all) = (&model[id], deletion.with_follow_ups(id));
            let selections =
                Vec::from_iter(all.iter().flat_map(|own| own.rows_of(id, periods).selections(ROW)));
            let is_shared = Some(self.is_shared(id))
                .filter(|test| *test != Cond::FALSE && !selections.is_empty())?;
            let ways = deletion.links_up(id);
            let goes_by = |link: &LinkId| {
                let goes = deletion.rows_losing(*link, periods).test_from_goals(ROW);
                format!("bool_or({}) IS TRUE", goes.is_true())
            };
            let due = any_of(dataset, selections);
            let sql = format!(
                "SELECT count(*), ARRAY[{}]::boolean[] FROM {} {ROW}\nWHERE {}",
                Vec::from_iter(ways.iter().map(goes_by)).join(", "),
                dataset.table.sql(),
                Cond::all([is_among(&due), is_shared, self.0.holds.cover(id, ROW).not()])
            );
            Some(Sharing { dataset: dataset.name.clone(), sql: Statement::new(sql), id, ways })
        };
        model.ids().filter(|id| reached[id.0] && *id != deletion.top).filter_map(sharing).collect()
    }

    fn is_shared(&self, id: DatasetId) -> Cond {
        let (model, top) = (self.0.model, self.0.plan.deletion.top);
        if model[top].kind == Some(Account) {
            return self.is_anothers(id, Account);
        } else if model[id].kind == Some(Account) {
            let memberships =
                model.links_into(id).filter(|link| link.on_delete == OnDelete::Delete);
            let is_foreign = |link: &Link| model.is_foreign(link.child, ROW.next(), Ids);
            return Cond::any(memberships.map(|link| model.any_child(link, ROW, is_foreign(link))));
        }
        // What a guest has in the workspace is the workspace's.
        let own = model.reach(top, None);
        let is_a_guests = (!own[id.0]).then(|| self.is_anothers(id, Account));
        Cond::any([self.is_anothers(id, Workspace), Cond::any(is_a_guests)])
    }

    fn is_anothers(&self, id: DatasetId, kind: SubjectKind) -> Cond {
        let (model, dataset, deletion) = (self.0.model, &self.0.model[id], &self.0.plan.deletion);
        let Some(root) = model.root(kind) else { return Cond::FALSE };
        let direct = model.links_of(id).filter(|link| link.parent == root);
        if dataset.links.len() == 1 && direct.clone().count() == 1 && !model.is_owned(id) {
            return Cond::FALSE;
        }
        let deletes = |link: &&Link| link.on_delete == OnDelete::Delete;
        let deleting = direct.clone().filter(deletes);
        let to_match =
            deleting.clone().map(|link| Role::of_link(model, link)).fold(Role::Maker, Role::min);
        // A row that goes with some other parent belongs to whoever it names, whatever the column is called.
        let is_indirect = Cond::any(deleting.clone().map(|link| link.is_set(ROW))).not();
        let (claims, mentions): (Vec<_>, Vec<_>) =
            direct.partition(|link| deletes(link) || Role::of_link(model, link) <= to_match);
        let claims = claims.into_iter();
        let claim = |link: &Link| match link.parent == root {
            true => self.stays(root, link.joins(ROW, ROW.next())),
            false if root != deletion.top => Cond::FALSE,
            false => {
                let is_anothers = |id: IdValue| id.fails(&|id| id.is_among(Ids));
                let is_theirs =
                    model.any_owner(kind, Claim::Possible, link.parent, ROW.next(), &is_anothers);
                model.any_parent(link, ROW, is_theirs)
            }
        };
        let unlinked = unlinked_ids(model, Account, &dataset.table)
            .filter(|_| kind == Account && deleting.clone().next().is_none());
        let unlinked = unlinked
            .filter(|column| Role::of(&column.name, &model[root].table) <= Role::Maker)
            .filter_map(|column| {
                let (own, other) =
                    Pair::supposed(column, model[root].key.first()?)?.sides(ROW, ROW.next());
                Some(self.stays(root, Cond::Sql(format!("{own} = {other}"))))
            });
        // A row with one parent is shared only if that parent is, which is reported for the parent.
        let indirect = model.links_of(id).filter(|link| link.parent != root).filter(deletes);
        let parents = Vec::from_iter(indirect.filter(|link| deletion.reaches(link.parent)));
        let by_parent = Cond::any(parents.iter().copied().filter(|_| parents.len() > 1).map(claim));
        let names_nobody = Cond::any(claims.clone().map(|link| link.is_set(ROW))).not();
        let by_mention = is_indirect.and(Cond::any(
            mentions
                .into_iter()
                .filter(|link| kind == Account && link.element.is_none())
                .map(claim),
        ));
        let by_any = Cond::any(
            claims.map(claim).chain(unlinked).chain([names_nobody.and(by_parent), by_mention]),
        );
        if by_any == Cond::FALSE {
            return Cond::FALSE;
        }
        let via = chosen_way(self.0.policy, &dataset.name, kind);
        let chosen =
            model.links_of(id).filter(|link| via.is_some_and(|via| via.0 == link.columns()));
        let is_chosen = Cond::any(chosen.clone().map(|link| link.is_set(ROW)));
        Cond::any(chosen.map(claim).chain([is_chosen.not().and(by_any)]))
    }

    /// Whether an account or workspace meets the condition, and is neither going nor a ghost.
    fn stays(&self, root: DatasetId, is_named: Cond) -> Cond {
        let (model, row) = (self.0.model, ROW.next());
        let ghosts = model.links_into(root).filter_map(|link| {
            let ghost = literal(&link.ghost.as_ref()?.to_string());
            Some(Cond::Sql(format!("{} = {ghost}", row.column(&link.pairs[0].parent.name))))
        });
        let goes = self.0.plan.deletion.rows_of(root, &self.0.holds.periods).test_from_goals(row);
        let stays = Cond::all([is_named, goes.not(), Cond::any(ghosts).not()]);
        Cond::exists(&model[root].table.sql(), row, stays)
    }
}
