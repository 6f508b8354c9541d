//! `data.deletion_requested`, and `emergency.deletion_requested` for a dataset.

use lapse_eraser::request;
use lapse_events::SubjectKind::{self, Account, Workspace};
use lapse_events::incoming::DataDeletionRequested;
use lapse_events::{Actor, Id, Scope};
use lapse_ledger::Tx;
use lapse_ledger::answers::Answer;
use lapse_ledger::requests::{self, Part, Reach};
use lapse_ledger::subjects::SubjectId;
use lapse_planner::statements::Question;
use lapse_policy::Grant;
use lapse_rulebook::Rulebook;

use super::{Context, at_brake, scope, subject};
use crate::failure::{NotApplied, Outcome, give_up};
use crate::notices::look_up;

/// What the event asks for, before any right is tested.
struct Asked<'a> {
    rulebook: &'a Rulebook,
    of: Option<SubjectKind>,
    ids: Vec<String>,
    /// With none, every dataset that the actor may delete from.
    dataset: Option<String>,
    columns: Option<Vec<String>>,
}

pub(super) async fn handle(data: &DataDeletionRequested, context: Context<'_>) -> Outcome<Answer> {
    let columns = data.columns.as_ref().map(|names| names.iter().map(Id::to_string).collect());
    if columns.as_ref().is_some_and(Vec::is_empty) {
        give_up!(unreadable, "`data.columns` is empty: leave it out to delete the rows");
    }
    let asked = Asked::new(context.rulebook, &data.scope, columns)?;
    let actor = &data.actor;
    let mut parts = Vec::new();
    if let Some(dataset) = &asked.dataset {
        parts.push(asked.granted(context.tx, dataset, actor).await?);
        asked.respect_floor(context.tx, &parts[0], asked.of.is_none()).await?;
    }
    for dataset in context.rulebook.policy.datasets.keys().filter(|_| asked.dataset.is_none()) {
        match asked.granted(context.tx, dataset, actor).await {
            Err(NotApplied::Refused(_)) => {}
            part => parts.push(part?),
        }
    }
    if parts.is_empty() {
        give_up!(refused, "this {} may delete nothing in the scope", actor.role);
    }
    asked.accept(parts, context).await
}

pub(super) async fn in_an_emergency(scope: &Scope, context: Context<'_>) -> Outcome<Answer> {
    let asked = Asked::new(context.rulebook, scope, None)?;
    let dataset = scope.dataset().unwrap_or_default();
    if context.rulebook.policy.datasets.get(dataset).is_some_and(|d| d.emergency == Some(false)) {
        give_up!(refused, "no emergency deletion reaches `{dataset}`");
    }
    let part = asked.part(dataset, asked.subject(Workspace))?;
    asked.respect_floor(context.tx, &part, false).await?;
    asked.accept(vec![part], context).await
}

impl<'a> Asked<'a> {
    fn new(rulebook: &'a Rulebook, scope: &Scope, columns: Option<Vec<String>>) -> Outcome<Self> {
        let targets = scope::resolve(rulebook, scope)?;
        let of = if let Scope::Subject { kind, .. } = scope { Some(*kind) } else { None };
        // Columns with no dataset are those of the account or workspace itself.
        let dataset =
            scope.dataset().map(str::to_owned).or(columns.as_ref().map(|_| targets.dataset));
        Ok(Self { rulebook, of, ids: targets.ids, dataset, columns })
    }

    fn subject(&self, kind: SubjectKind) -> Option<SubjectId> {
        let id = self.ids.first().filter(|_| self.of == Some(kind))?;
        Some(SubjectId { kind, id: id.clone() })
    }

    fn reach(&self, parts: Vec<Part>) -> Reach {
        Reach::Rows { of: self.of, ids: self.ids.clone(), parts, columns: self.columns.clone() }
    }

    fn part(&self, dataset: &str, within: Option<SubjectId>) -> Outcome<Part> {
        let kind = within.as_ref().map(|owner| owner.kind);
        let model = self.rulebook.model_near(dataset)?;
        let demand = model.demand(dataset, self.of, kind, self.columns.as_deref());
        demand.map_err(NotApplied::refused)?;
        Ok(Part { dataset: dataset.to_owned(), within })
    }

    async fn any(&self, tx: &mut Tx, part: &Part, question: Question) -> Outcome<bool> {
        Ok(request::any(tx, self.rulebook, &self.reach(vec![part.clone()]), question).await?)
    }

    /// The part that the actor may delete, by the first of their rights that covers the whole scope.
    async fn granted(&self, tx: &mut Tx, dataset: &str, actor: &Actor) -> Outcome<Part> {
        let mut refusal = None;
        for grant in self.rulebook.policy.may_delete_from(dataset, actor)? {
            let part = match grant {
                Grant::Anyones => self.part(dataset, self.subject(Workspace)),
                Grant::Within(kind) => self.own_part(tx, dataset, kind, actor).await,
            };
            match part {
                Err(NotApplied::Refused(reason)) => refusal = refusal.or(Some(reason.0)),
                outcome => return outcome,
            }
        }
        Err(NotApplied::refused(refusal.unwrap_or_default()))
    }

    async fn own_part(
        &self,
        tx: &mut Tx,
        dataset: &str,
        kind: SubjectKind,
        actor: &Actor,
    ) -> Outcome<Part> {
        let reason =
            format!("a {} may delete from `{dataset}` only in their own {kind}", actor.role);
        let not_theirs = || NotApplied::refused(&reason);
        let own = subject::own(self.rulebook, kind, actor).ok_or_else(not_theirs)?;
        let part = self.part(dataset, Some(own.clone()))?;
        let is_theirs = match self.of {
            None => !self.any(tx, &part, Question::AnyOutside).await?,
            Some(Account) if kind == Workspace => {
                self.is_member(tx, &own.id).await?
                    || self.any(tx, &part, Question::AnyWithin).await?
            }
            Some(_) => self.subject(kind) == Some(own),
        };
        if is_theirs { Ok(part) } else { Err(not_theirs()) }
    }

    async fn is_member(&self, tx: &mut Tx, workspace: &str) -> Outcome<bool> {
        let sql = self.rulebook.people()?.members();
        let members: Vec<(String, Option<String>)> =
            look_up(tx, sql, &[workspace.to_owned()]).await?;
        Ok(members.iter().any(|(_, account)| account.as_ref() == self.ids.first()))
    }

    /// With `all_or_none`, one row under its floor refuses the request. Otherwise only all of them do.
    async fn respect_floor(&self, tx: &mut Tx, part: &Part, all_or_none: bool) -> Outcome {
        let name = &part.dataset;
        let Some(dataset) = self.rulebook.policy.datasets.get(name) else { return Ok(()) };
        let Some(floor) = dataset.keep_at_least else { return Ok(()) };
        if self.any(tx, part, Question::AnyRetained).await?
            && (all_or_none || !self.any(tx, part, Question::AnyPastFloor).await?)
        {
            let start = dataset.start_of_periods();
            give_up!(refused, "rows of `{name}` must be kept for {floor}{start}");
        }
        Ok(())
    }

    async fn accept(&self, parts: Vec<Part>, context: Context<'_>) -> Outcome<Answer> {
        let Context { tx, rulebook, most_rows, event, time, .. } = context;
        let owner = self.of.and_then(|kind| self.subject(kind));
        if let Some(owner) = &owner {
            subject::refuse_if_outlived(tx, rulebook, owner, time).await?;
        }
        let subject =
            self.of.zip(self.ids.first()).map_or(event.data.subject(), |(kind, id)| kind.named(id));
        let request = requests::open(tx, event, subject, &self.reach(parts)).await?;
        request::end_access(tx, rulebook, &request, most_rows).await?;
        match owner.zip(event.data.actor()) {
            Some((owner, actor)) => {
                at_brake::count_request(tx, rulebook, &request, &owner, actor).await
            }
            None => Ok(Answer::default()),
        }
    }
}
