//! Has the guard watch one of Lapse's own statements, with all that its triggers, rules and foreign keys do.

use lapse_ledger::permits::{self, Terms};
use lapse_ledger::{DbError, Result as DbResult, Tx};
use lapse_planner::sql::Footprint;
use lapse_planner::{Destructive, Trigger};
use uuid::Uuid;

use crate::error::Error;
use crate::rulebook::Rulebook;

pub(crate) struct Watch<'a> {
    rulebook: &'a Rulebook,
    footprint: &'a Footprint,
    /// Such a statement may change protected rows itself, and its transaction outlives a refusal.
    is_unfenced: bool,
    spares: bool,
    /// The datasets that have been given the trigger that spares rows.
    prepared: Vec<String>,
}

impl<'a> Watch<'a> {
    /// `None` if there is no guard, or nothing for it to see.
    pub(crate) async fn of(
        tx: &mut Tx,
        rulebook: &'a Rulebook,
        statement: &'a Destructive,
        spares: bool,
    ) -> Result<Option<Self>, Error> {
        let (footprint, is_unfenced) = (&statement.footprint, !statement.needs_fence());
        // In a rehearsal, the guard may be that of another policy than the one on trial.
        let is_rehearsal = tx.is_in_sandbox();
        let has_guard = if is_rehearsal { tx.has_ledger() } else { rulebook.policy.has_guard() };
        if !has_guard || footprint.own.is_empty() && footprint.hooks.is_empty() {
            return Ok(None);
        }
        let spares = spares && is_unfenced && !is_rehearsal;
        let watch = Self { rulebook, footprint, is_unfenced, spares, prepared: Vec::new() };
        if !footprint.hooks.is_empty() && !is_rehearsal {
            watch.require_whole_guard(tx).await?;
        }
        Ok(Some(watch))
    }

    async fn require_whole_guard(&self, tx: &mut Tx) -> Result<(), Error> {
        let rulebook = self.rulebook;
        let Some(dataset) = rulebook.unguarded().into_iter().next() else { return Ok(()) };
        let has_floor = rulebook.model.datasets.iter().any(|own| own.is_retained());
        if has_floor || rulebook.has_flags() || permits::has_scopes(tx).await? {
            let hooks = self.hooks();
            return Err(Error::Harm(format!(
                "{hooks} could reach rows of `{dataset}` that have to stay, and its guard is missing: run `lapse setup`"
            )));
        }
        Ok(())
    }

    pub(crate) async fn begin(&self, tx: &mut Tx, run: Option<Uuid>) -> DbResult<()> {
        let Footprint { own, columns, .. } = self.footprint;
        if self.is_unfenced {
            tx.script("SAVEPOINT watched").await?;
        }
        let columns = self.is_unfenced.then_some(&columns[..]);
        permits::begin(tx, Terms { own, columns, spares: self.spares, run }).await
    }

    /// Gives what the guard has left undone, in words.
    pub(crate) async fn end(&self, tx: &mut Tx) -> DbResult<Option<String>> {
        let spared = permits::end(tx, self.is_unfenced.then_some("watched")).await?;
        Ok(spared.map(|dataset| {
            format!("{} was kept from rows of `{dataset}` that have to stay", self.hooks())
        }))
    }

    /// Succeeds if the statement has been undone, and may get further next time.
    pub(crate) async fn prepare_retry(&mut self, tx: &mut Tx, error: DbError) -> Result<(), Error> {
        let model = &self.rulebook.model;
        let refused = error.guarded.as_ref().and_then(|(name, is_delete)| {
            Some((&model[model.named(name)?], if *is_delete { "delete" } else { "change" }))
        });
        let Some((dataset, verb)) = refused else { return Err(error.into()) };
        if self.is_unfenced {
            tx.script("ROLLBACK TO watched; RELEASE watched").await?;
        }
        if self.spares && !self.prepared.contains(&dataset.name) {
            self.prepared.push(dataset.name.clone());
            let table = &dataset.table;
            if permits::try_to_install(tx, &Trigger::for_sparing(table).create_sql(&table.sql()))
                .await?
            {
                return Ok(());
            }
        }
        Err(Error::Harm(format!(
            "{} would {verb} rows of `{}` that have to stay: exempt Lapse's role from it, or change it",
            self.hooks(),
            dataset.name
        )))
    }

    fn hooks(&self) -> String {
        match &self.footprint.hooks[..] {
            [] => "a foreign key or a trigger".to_owned(),
            hooks => format!("the {}", hooks.join(" or the ")),
        }
    }
}
