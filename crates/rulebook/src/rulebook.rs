use std::collections::BTreeSet;

use chrono::{DateTime, Utc};
use lapse_events::SubjectKind;
use lapse_ledger::{Tx, orphan_candidates, policies, shapes};
use lapse_planner::catalog::Catalog;
use lapse_planner::rules::Earlier;
use lapse_planner::statements::Disabling;
use lapse_planner::{CleanupOwner, HoldShape, Holds, Inferred, Key, Model, Plan, Task, Terms};
use lapse_policy::{Period, Policy, Problem, Root, Source};

use crate::catalog::{self, Depth};
use crate::error::Error;

/// The policy in force, with its version.
pub async fn stored_policy(tx: &mut Tx) -> Result<(i32, Policy), Error> {
    let (version, text) = policies::current(tx).await?.ok_or(Error::NoPolicy)?;
    Ok((version, Source::new(&text).parse().map_err(|_| Error::NoPolicy)?))
}

/// The policy in force, which is parsed anew only if `known` is of another version.
pub async fn cached_policy<'k>(
    tx: &mut Tx,
    known: &'k mut Option<(i32, Policy)>,
) -> Result<&'k (i32, Policy), Error> {
    let version = policies::version(tx).await?;
    let kept = known.take().filter(|(own, _)| Some(*own) == version);
    Ok(known.insert(if let Some(kept) = kept { kept } else { stored_policy(tx).await? }))
}

/// What `lapse setup` read from the catalog for this version of the policy.
pub async fn stored_inferences(tx: &mut Tx, version: i32) -> Result<Inferred, Error> {
    let stored = policies::binding(tx, version).await?.map(serde_json::from_value);
    Ok(stored.transpose().map_err(|_| Error::NoPolicy)?.unwrap_or_default())
}

/// The policy in force, bound to the database as it was when this was loaded.
pub struct Rulebook {
    pub version: i32,
    pub policy: Policy,
    pub catalog: Catalog,
    /// It may have faults, so the methods that give it out check for them first.
    pub(crate) model: Model,
    /// The policies that this one has replaced, and whose day is not over.
    earlier: Vec<Earlier>,
}

impl Rulebook {
    /// Succeeds even if the database has drifted, since holds must still be recorded then.
    pub async fn load(tx: &mut Tx) -> Result<Self, Error> {
        let (version, policy) = stored_policy(tx).await?;
        let catalog = catalog::read(tx, Depth::Work).await?;
        let inferred = stored_inferences(tx, version).await?;
        let mut rulebook = Self::as_set_up(version, policy, catalog, &inferred);
        for (text, until) in policies::replaced_lately(tx).await? {
            let policy = Source::new(&text).read().map_err(|_| Error::NoPolicy)?.0;
            rulebook.earlier.extend(rulebook.harsher_than(policy, until));
        }
        Ok(rulebook)
    }

    /// What the other policy keeps and this one doesn't, if there is any such thing.
    pub fn harsher_than(&self, other: Policy, until: DateTime<Utc>) -> Option<Earlier> {
        let model = Model::bind(&other, &self.catalog);
        Earlier::new((&other, model), (&self.policy, &self.model), until.naive_utc())
    }

    /// When the last of the rows that only this policy makes due may go, if some are waiting.
    pub fn waits_until(&self) -> Option<DateTime<Utc>> {
        self.earlier.iter().map(|earlier| earlier.until.and_utc()).max()
    }

    /// Whether a link is less than a day old. What it finds of subjects that are erased already then waits.
    pub fn has_new_links(&self) -> bool {
        self.earlier.iter().any(Earlier::lacks_links)
    }

    /// Whether `inactive` has become harsher less than a day ago. Nobody is warned until that day is over.
    pub fn has_new_inactivity(&self) -> bool {
        self.earlier.iter().any(|earlier| earlier.spared_inactive)
    }

    /// The grace of a request that is accepted now. One that a new policy has shortened lasts to the end of its wait.
    pub fn grace(&self, kind: SubjectKind, now: DateTime<Utc>) -> Result<Period, Error> {
        let stated = self.root(kind)?.grace;
        let end = |own: &Earlier| Some(own.longer_grace(kind)?.after(now).min(own.until.and_utc()));
        let later =
            self.earlier.iter().filter_map(end).max().filter(|end| *end > stated.after(now));
        Ok(later
            .map_or(stated, |end| Period::Seconds((end - now).num_seconds().unsigned_abs() + 1)))
    }

    /// Binds the policy as `lapse setup` did. Where the catalog has since changed what a name means, the earlier
    /// meaning stands and the dataset has a fault.
    pub fn as_set_up(version: i32, policy: Policy, catalog: Catalog, inferred: &Inferred) -> Self {
        let fresh = Self::new(version, policy, catalog);
        let (shifts, pinned) = inferred.shifts(&fresh.policy, &fresh.model, &fresh.catalog);
        if shifts.is_empty() {
            return fresh;
        }
        let pinned = Self::new(version, pinned, fresh.catalog);
        Self { model: pinned.model.with_shifts(shifts), ..pinned }
    }

    /// What the policy leaves to the catalog, as that is now.
    pub fn inferred(&self) -> Inferred {
        Inferred::of(&self.policy, &self.model)
    }

    pub fn new(version: i32, policy: Policy, catalog: Catalog) -> Self {
        let policy = policy.without_missing(|table, column| catalog.has(table, column));
        let model = Model::bind(&policy, &catalog);
        Self { model, version, policy, catalog, earlier: Vec::new() }
    }

    /// Whether some objects are outside the database.
    pub fn needs_store(&self) -> bool {
        self.model.has_stored_files()
            || self.policy.has_folders()
            || self.policy.roots().any(|(_, root)| root.prefix.is_some())
    }

    pub fn key(&self, dataset: &str) -> Result<Key, Box<Problem>> {
        Key::of(&self.policy, &self.catalog, dataset)
    }

    /// With whatever faults it has, for a caller that looks out for them.
    pub fn unchecked_model(&self) -> &Model {
        &self.model
    }

    /// For work that a fault anywhere could mislead.
    pub fn model(&self) -> Result<&Model, Error> {
        self.unless(self.model.first_fault())
    }

    /// For work on one dataset, with what is above and below it.
    pub fn model_near(&self, dataset: &str) -> Result<&Model, Error> {
        self.unless(self.model.fault_near(dataset))
    }

    /// For work that reads only these datasets.
    pub fn model_of<'n>(
        &self,
        datasets: impl IntoIterator<Item = &'n str>,
    ) -> Result<&Model, Error> {
        self.unless(self.model.fault_in(datasets.into_iter()))
    }

    /// For looking up accounts, workspaces and their members.
    pub fn people(&self) -> Result<&Model, Error> {
        let roots = self.policy.roots().map(|(_, root)| root.dataset.as_str());
        self.model_of(
            roots.chain(self.policy.members.iter().map(|members| members.dataset.as_str())),
        )
    }

    fn unless(&self, fault: Option<&Problem>) -> Result<&Model, Error> {
        fault.map_or(Ok(&self.model), |fault| Err(Error::Drift(fault.to_string())))
    }

    pub fn plan(&self, task: &Task) -> Result<Plan<'_>, Error> {
        Ok(Plan::new(&self.model, task)?)
    }

    pub fn plan_around_unknown_keys(&self, task: &Task) -> Result<Plan<'_>, Error> {
        Ok(Plan::around_unknown_keys(&self.model, task)?)
    }

    pub fn follow_up(&self, dataset: usize, owner: CleanupOwner) -> Result<Plan<'_>, Error> {
        Ok(Plan::follow_up(&self.model, dataset, owner)?)
    }

    /// The datasets in which there may be orphan candidates for this work, as [`Self::follow_up`] takes them.
    pub async fn follow_ups(
        &self,
        tx: &mut Tx,
        owner: CleanupOwner,
    ) -> Result<BTreeSet<usize>, Error> {
        Ok(self.with_orphan_candidates(tx, self.no_holds()).await?.follow_ups(owner))
    }

    pub fn may_have_orphan_candidates(&self) -> bool {
        self.model.may_have_orphan_candidates()
    }

    async fn with_orphan_candidates<'a>(
        &self,
        tx: &mut Tx,
        holds: Holds<'a>,
    ) -> Result<Holds<'a>, Error> {
        Ok(if self.may_have_orphan_candidates() {
            holds.with_orphan_candidates(&orphan_candidates::kinds(tx).await?)
        } else {
            holds
        })
    }

    pub fn disabling(&self, kind: SubjectKind) -> Result<Option<Disabling>, Error> {
        // Its plan fails on a fault in the subject's own table, or in its `disable`.
        self.plan(&Task::Revoke(kind)).map(|_| self.model.disabling(kind))
    }

    /// The holds, orders and settings of this moment. They stay true only under the fence.
    pub async fn holds(&self, tx: &mut Tx) -> Result<Holds<'_>, Error> {
        if !tx.has_ledger() {
            let holds = Holds::new(&self.model, &[]).map_err(Error::Drift)?;
            return self.with_orphan_candidates(tx, holds).await;
        }
        let shape = |(dataset, narrowed_to)| HoldShape { dataset, narrowed_to };
        let (found, mut terms) = (shapes::read(tx).await?, Terms::default());
        let shapes = Vec::from_iter(found.holds.into_iter().map(shape));
        for (deletes, dataset, narrowed_to) in found.orders {
            let orders = if deletes { &mut terms.delete_orders } else { &mut terms.keep_orders };
            orders.push(shape((dataset, narrowed_to)));
        }
        let period = |(name, seconds): (_, i64)| (name, Period::Seconds(seconds.unsigned_abs()));
        terms.settings.extend(found.settings.into_iter().map(period));
        let holds = Holds::new(&self.model, &shapes).and_then(|holds| holds.under(&terms));
        let keyless =
            |name| format!("a hold or an order names rows of `{name}`, which has no usable key");
        let holds = holds.map_err(keyless).map_err(Error::Drift)?;
        self.with_orphan_candidates(tx, holds.after(&self.earlier)).await
    }

    /// As if nothing were held.
    pub fn no_holds(&self) -> Holds<'_> {
        Holds::disregarded(&self.model)
    }

    /// The datasets that no job deletes from.
    pub fn unpurged(&self) -> Vec<&String> {
        let is_purged =
            |name: &&String| self.policy.jobs.values().any(|job| job.delete.contains(name));
        self.policy.datasets.keys().filter(|name| !is_purged(name)).collect()
    }

    /// The datasets whose guard is missing or switched off, though the policy has one.
    pub fn unguarded(&self) -> Vec<&str> {
        let model = &self.model;
        let needed = model.ids().filter(|id| self.policy.has_guard() && model.needs_guard(*id));
        let datasets = needed.map(|id| &model[id]).filter(|own| !own.table.name.is_empty());
        datasets.filter(|own| !own.table.is_guarded).map(|own| own.name.as_str()).collect()
    }

    pub fn has_flags(&self) -> bool {
        self.policy.datasets.values().any(|dataset| dataset.hold_flag.is_some())
    }

    pub fn root(&self, kind: SubjectKind) -> Result<&Root, Error> {
        self.policy.root(kind).ok_or_else(|| Error::Drift(format!("it has no [{kind}]")))
    }
}
