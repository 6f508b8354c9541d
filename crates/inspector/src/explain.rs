//! When one row will go, and by which rule or what keeps it.

use chrono::{DateTime, TimeDelta, Timelike, Utc};
use lapse_events::SubjectKind;
use lapse_ledger::subjects::{State, SubjectId};
use lapse_ledger::{Tx, tally};
use lapse_planner::inspection::Query;
use lapse_planner::{Holds, Task};
use lapse_policy::{Dataset, Retention};
use lapse_rulebook::{Error, Rulebook, Values};
use serde::Serialize;
use sqlx::Postgres;

/// Past the longest period that a policy can have.
const FAR_AHEAD: TimeDelta = TimeDelta::days(1001 * 366);

#[derive(Debug, Default, Serialize)]
pub struct Explanation {
    /// Earliest first.
    pub rules: Vec<Rule>,
    /// What keeps the row, now or for good.
    pub kept_by: Vec<String>,
    /// Whether something on that list stops every rule for now.
    pub is_held: bool,
}

#[derive(Debug, Serialize)]
pub struct Rule {
    /// `deleted`, `anonymized` or `unlinked`.
    pub fate: &'static str,
    pub due_at: DateTime<Utc>,
    pub rule: String,
    /// The first job to run after that, and its slot.
    pub job: Option<(String, DateTime<Utc>)>,
}

struct Inquiry<'a> {
    tx: &'a mut Tx,
    rulebook: &'a Rulebook,
    holds: Holds<'a>,
    name: &'a str,
    id: [String; 1],
    now: DateTime<Utc>,
    found: Explanation,
}

/// `id` is canonical, and names a row.
pub async fn row(
    tx: &mut Tx,
    rulebook: &Rulebook,
    name: &str,
    id: &str,
) -> Result<Explanation, Error> {
    tx.only_read().await?;
    let (now, holds) = (tx.now().await?, rulebook.holds(tx).await?);
    let (id, found) = ([id.to_owned()], Explanation::default());
    let mut inquiry = Inquiry { tx, rulebook, holds, name, id, now, found };
    inquiry.protections().await?;
    inquiry.owners().await?;
    inquiry.periods(&rulebook.policy.datasets[name]).await?;
    for kind in SubjectKind::ALL {
        inquiry.erasure(kind).await?;
    }
    inquiry.found.rules.sort_by_key(|rule| rule.due_at);
    Ok(inquiry.found)
}

impl Inquiry<'_> {
    async fn ask<T>(
        &mut self,
        query: Query<'_>,
        time: DateTime<Utc>,
        subjects: &[String],
    ) -> Result<T, Error>
    where
        T: Default + for<'r> sqlx::Decode<'r, Postgres> + sqlx::Type<Postgres>,
    {
        let model = self.rulebook.model_near(self.name)?;
        let Some(sql) = model.explain(self.name, query, &self.holds) else {
            return Ok(T::default());
        };
        let mut values = Values::new(time, subjects);
        values.row_id = Some(&self.id[0]);
        Ok(values.all(self.tx, &sql).await?.pop().map(|(answer,)| answer).unwrap_or_default())
    }

    async fn is(&mut self, query: Query<'_>) -> Result<bool, Error> {
        self.ask(query, self.now, &[]).await
    }

    /// The first second at which the answer is yes, found by halving.
    async fn first(&mut self, query: Query<'_>) -> Result<Option<DateTime<Utc>>, Error> {
        let start = self.now.with_nanosecond(0).unwrap_or(self.now);
        let (mut no, mut yes) = (start - FAR_AHEAD, start + FAR_AHEAD);
        if !self.ask::<bool>(query, yes, &[]).await? {
            return Ok(None);
        }
        while yes - no > TimeDelta::seconds(1) {
            let middle = no + TimeDelta::seconds((yes - no).num_seconds() / 2);
            *if self.ask(query, middle, &[]).await? { &mut yes } else { &mut no } = middle;
        }
        Ok(Some(yes))
    }

    fn note(&mut self, fate: &'static str, due_at: DateTime<Utc>, rule: String, task: &Task) {
        let policy = &self.rulebook.policy;
        let runs = |task: &Task| {
            let jobs = policy.jobs.iter().filter(|(_, job)| Task::of_job(job).contains(task));
            let after = due_at.max(self.now) - TimeDelta::seconds(i64::from(due_at > self.now));
            jobs.filter_map(|(name, job)| Some((job.schedule.next_slot(after)?, name.clone())))
                .min()
        };
        let by_order =
            || runs(&Task::Erase(SubjectKind::Account)).filter(|_| matches!(task, Task::Expire(_)));
        let job = runs(task).or_else(by_order).map(|(slot, name)| (name, slot));
        self.found.rules.push(Rule { fate, due_at, rule, job });
    }

    fn keep(&mut self, reason: &str) {
        self.found.kept_by.push(reason.to_owned());
    }

    async fn protections(&mut self) -> Result<(), Error> {
        self.found.is_held = self.is(Query::IsProtected).await?;
        if !self.found.is_held {
            return Ok(());
        }
        let is_pinned = !self.is(Query::IsCovered).await?;
        let mut values = Values::new(self.now, &[]);
        values.row_id = Some(&self.id[0]);
        let mut names = Vec::new();
        if let Some(sql) =
            self.rulebook.model_near(self.name)?.explain_keepers(self.name, &self.holds)
        {
            names.extend(
                values.all::<(String,)>(self.tx, &sql).await?.into_iter().map(|(name,)| name),
            );
        }
        names.sort();
        self.found.kept_by.extend(
            is_pinned.then(|| "a held row that refers to it".to_owned()).into_iter().chain(names),
        );
        Ok(())
    }

    async fn owners(&mut self) -> Result<(), Error> {
        let Some(sql) = self.rulebook.model_near(self.name)?.explain_owners(self.name) else {
            return Ok(());
        };
        let mut values = Values::new(self.now, &[]);
        values.row_id = Some(&self.id[0]);
        match values.all(self.tx, &sql).await?.pop() {
            Some((true, _)) => {
                self.keep("the rows that point at it: it goes after the last of them")
            }
            Some((_, true)) => {
                if let Some(due_at) =
                    self.first(Query::Yields).await?.map(|free| free.max(self.now))
                {
                    let jobs = self.rulebook.policy.jobs.iter();
                    let job = jobs
                        .filter_map(|(name, job)| {
                            Some((job.schedule.next_slot(due_at)?, name.clone()))
                        })
                        .min();
                    let (rule, job) = (
                        "the last row that owned it has gone".to_owned(),
                        job.map(|(slot, name)| (name, slot)),
                    );
                    self.found.rules.push(Rule { fate: "deleted", due_at, rule, job });
                }
            }
            _ => self.keep("no row owns it, so it goes with none"),
        }
        Ok(())
    }

    async fn periods(&mut self, dataset: &Dataset) -> Result<(), Error> {
        let (rulebook, name) = (self.rulebook, self.name);
        let start = dataset.start_of_periods();
        for top in rulebook.model_near(name)?.expiring_above(name) {
            let Some(due_at) = self.first(Query::GoesWith(top)).await? else { continue };
            let own_due = if top == name { self.first(Query::IsDue).await? } else { None };
            let rule = match own_due {
                Some(own) if own < due_at => "its last child is due by then".to_owned(),
                Some(own) if self.ask(Query::IsPastOrder, own, &[]).await? => {
                    "a court order".to_owned()
                }
                Some(_) => {
                    format!("`delete_after`: {}{start}", describe(dataset.delete_after.as_ref()))
                }
                None => format!("it goes with its row of `{top}`"),
            };
            self.note("deleted", due_at, rule, &Task::Expire(top.to_owned()));
        }
        let is_anonymized = self.is(Query::IsAnonymized).await?;
        if let Some(due_at) =
            self.first(Query::IsDueForAnonymizing).await?.filter(|_| !is_anonymized)
        {
            let rule =
                format!("`anonymize_after`: {}{start}", describe(dataset.anonymize_after.as_ref()));
            self.note("anonymized", due_at, rule, &Task::Anonymize(name.to_owned()));
        }

        let has_period = dataset.delete_after.is_some() || dataset.anonymize_after.is_some();
        let far = self.now + FAR_AHEAD;
        let reasons = [
            (dataset.immutable, "it is immutable, so only its own jobs touch it"),
            (
                !dataset.clock.0.is_empty() && !self.is(Query::HasClock).await?,
                "its clock is NULL, so no period has begun",
            ),
            (!self.is(Query::MeetsExpireIf).await?, "it doesn't meet `expire_if`"),
            (
                dataset.delete_only_anonymized && !is_anonymized,
                "it is deleted only once it has been anonymized",
            ),
            (
                has_period && self.ask(Query::IsKeptAlive, far, &[]).await?,
                "a child that is never due",
            ),
        ];
        reasons.iter().filter(|(applies, _)| *applies).for_each(|(_, reason)| self.keep(reason));
        if let Some(floor) = dataset.keep_at_least
            && let Some(end) = self.first(Query::Yields).await?.filter(|end| *end > self.now)
        {
            self.keep(&format!("its floor of {floor}{start}, until {}", end.format("%F %T UTC")));
        }
        Ok(())
    }

    async fn erasure(&mut self, kind: SubjectKind) -> Result<(), Error> {
        let Some(root) = self.rulebook.policy.root(kind) else { return Ok(()) };
        for id in self.ask::<Vec<String>>(Query::Subjects(kind), self.now, &[]).await? {
            let subject = SubjectId { kind, id };
            let Some(tally) = tally::of_subject(self.tx, &subject, &root.dataset).await? else {
                continue;
            };
            let ids = std::slice::from_ref(&subject.id);
            let has_heir = tally.state == State::Erased
                && !tally.has_shell
                && !self.rulebook.existing(self.tx, &root.dataset, ids).await?.is_empty();
            let Some(due_at) = tally.erase_after.filter(|_| !has_heir) else { continue };
            let rule = format!("the erasure of {kind} {}", subject.id);
            let dataset = &self.rulebook.policy.datasets[self.name];
            let loses_link =
                dataset.links.iter().any(|link| link.to == root.dataset && !link.on_delete.owns());
            let at = due_at.max(self.now);
            if self.name == root.dataset && tally.has_shell {
                self.keep("it is a shell, and goes after the last row that refers to it");
            } else if self.ask(Query::GoesAtErasure(kind), at, ids).await? {
                let rule = rule + ", or else anonymized if a kept row refers to it";
                self.note("deleted", due_at, rule, &Task::Erase(kind));
            } else if loses_link && self.ask(Query::Yields, at, &[]).await? {
                self.note("unlinked", due_at, rule, &Task::Erase(kind));
            } else {
                self.keep(&format!("{rule} leaves it"));
            }
        }
        Ok(())
    }
}

fn describe(retention: Option<&Retention>) -> String {
    match retention {
        Some(Retention::Setting(name)) => format!("its workspace's setting `{name}`"),
        Some(Retention::Fixed(Some(period))) => period.to_string(),
        _ => "never".to_owned(),
    }
}
