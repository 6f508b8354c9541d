//! What commands start from: the ledger, and the files and names that they are given.

use std::path::Path;

use anyhow::{Context, Result};
use lapse_events::{Id, SubjectKind};
use lapse_ledger::{DatabaseUrl, Ledger, Patience, Tx, migrate, policies};
use lapse_planner::catalog::Catalog;
use lapse_policy::{KeyPath, Policy, Problem, Source};
use lapse_rulebook::{Rulebook, stored_inferences};
use lapse_workers::{WrongCall, settings};

use super::output::printable_path;

pub(crate) async fn connect(database: DatabaseUrl) -> Result<Ledger> {
    let ledger = Ledger::new(database, 1, || None);
    ledger.patiently().await.context("can't connect to the server in DATABASE_URL")?;
    Ok(ledger)
}

/// The ledger in `DATABASE_URL`, which must have this release's format.
pub(crate) async fn ledger() -> Result<Ledger> {
    let ledger = connect(settings::database()?).await?;
    migrate::require_current(&mut ledger.begin(Patience::Long).await?).await?;
    Ok(ledger)
}

pub(crate) async fn begin() -> Result<Tx> {
    Ok(ledger().await?.begin(Patience::Long).await?)
}

/// Begins a transaction in a database that may have no ledger yet.
pub(crate) async fn begin_in(database: DatabaseUrl) -> Result<Tx> {
    Ok(connect(database).await?.begin(Patience::Long).await?)
}

/// For a command that tries a policy file, and so works before `lapse setup` too.
pub(crate) async fn use_ledger_if_any(tx: &mut Tx) -> Result<()> {
    if migrate::has_run(tx).await? {
        // Holds that can't be read must not look like none.
        return migrate::require_current(tx).await.context("can't read the holds");
    }
    let stand_in = tx.stand_in_for_ledger().await;
    stand_in.context("before `lapse setup`, this needs to make temporary tables")
}

/// The policy in force, for wording that can do without it.
pub(crate) async fn policy_if_any(tx: &mut Tx) -> Option<Policy> {
    lapse_rulebook::stored_policy(tx).await.ok().map(|(_, policy)| policy)
}

/// The policy in force as the workers have it, bound to a catalog that the caller has read. `None` if there is none
/// that this release can read.
pub(crate) async fn stored_rulebook(tx: &mut Tx, catalog: &Catalog) -> Result<Option<Rulebook>> {
    let Some((version, text)) = policies::current(tx).await? else { return Ok(None) };
    let inferred = stored_inferences(tx, version).await?;
    let policy = Source::new(&text).parse().ok();
    Ok(policy.map(|policy| Rulebook::as_set_up(version, policy, catalog.clone(), &inferred)))
}

pub(crate) fn unreadable(path: &Path) -> impl Fn(std::io::Error) -> WrongCall {
    move |error| WrongCall(format!("can't read {}: {error}", printable_path(path)))
}

/// `word` is one that the command line allows.
pub(crate) fn subject_kind(word: &str) -> SubjectKind {
    if word == "account" { SubjectKind::Account } else { SubjectKind::Workspace }
}

/// The id of a row of this dataset, as the ledger spells it.
pub(crate) async fn canonical_id(
    tx: &mut Tx,
    rulebook: &Rulebook,
    dataset: &str,
    id: &str,
) -> Result<String> {
    let key = rulebook.key(dataset).map_err(|problem| WrongCall(problem.to_string()))?;
    let id = Id::new(id).map_err(str::to_owned).and_then(|id| key.canonical(&id));
    let id = id.map_err(|cause| WrongCall(format!("the id: {cause}")))?;
    Ok(rulebook.respelt(tx, dataset, &id).await?.unwrap_or(id))
}

/// The id of an account or workspace as the ledger spells it. Fails unless it has a row.
pub(crate) async fn existing_id(
    tx: &mut Tx,
    rulebook: &Rulebook,
    kind: SubjectKind,
    given: &str,
) -> Result<String> {
    let dataset = &rulebook.root(kind)?.dataset;
    let id = canonical_id(tx, rulebook, dataset, given).await?;
    let found = rulebook.existing(tx, dataset, &[id]).await?.pop();
    found.with_context(|| format!("there is no {kind} {given}"))
}

pub(crate) fn require_job(rulebook: &Rulebook, name: &str) -> Result<(), WrongCall> {
    let jobs = &rulebook.policy.jobs;
    if jobs.contains_key(name) {
        return Ok(());
    }
    let problem = Problem::error(KeyPath::default(), format!("the policy has no job `{name}`"));
    Err(WrongCall(problem.suggest(name, jobs.keys().map(String::as_str)).to_string()))
}
