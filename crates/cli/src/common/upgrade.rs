//! Opens what an earlier release stored. Every step that a migration's SQL can't take alone is here.

use std::collections::BTreeSet;

use lapse_ledger::evidence::{self, ENTRIES, Fact, RECORDED};
use lapse_ledger::subjects::{self, transitions};
use lapse_ledger::{Tx, heirs, migrate, policies};
use lapse_planner::Model;
use lapse_planner::catalog::Catalog;
use lapse_planner::statements::adopt_shells;
use lapse_policy::{Problem, Severity};
use lapse_rulebook::{Rulebook, Values};
use sqlx::AssertSqlSafe;

use super::inputs::stored_rulebook;

/// The first ledger format with evidence.
const EVIDENCE: i64 = 4;
/// The first format whose evidence has receipts and confirmations.
const RECEIPTS: i64 = 9;
/// The first format that has what Lapse left in each shell.
const SHELLS: i64 = 15;

/// Brings the ledger to this release's format. Gives the policy in force, as the workers have it.
pub(crate) async fn ledger(tx: &mut Tx, catalog: &Catalog) -> anyhow::Result<Option<Rulebook>> {
    let format = migrate::run(tx).await?;
    if format < EVIDENCE {
        for fact in Fact::ALL {
            evidence::record_all(tx, fact).await?;
        }
    } else if format < RECEIPTS {
        add_receipts_to_evidence(tx).await?;
        evidence::record_all(tx, Fact::Confirmation).await?;
    }
    let Some(old) = stored_rulebook(tx, catalog).await? else { return Ok(None) };
    if policies::binding(tx, old.version).await?.is_none() {
        record_identities(tx, &old).await?;
        policies::bind(tx, &serde_json::json!(old.inferred())).await?;
    }
    if format < SHELLS {
        record_shells(tx, &old).await?;
    }
    Ok(Some(old))
}

/// Only the values that are still Lapse's own are noted, so a shell that lives already is noticed at its next change.
async fn record_shells(tx: &mut Tx, old: &Rulebook) -> Result<(), lapse_rulebook::Error> {
    for (kind, _) in old.policy.roots().filter(|(_, root)| old.model_of([&*root.dataset]).is_ok()) {
        let query =
            sqlx::query_scalar("SELECT id FROM lapse.subjects WHERE kind = $1 AND has_shell");
        let ids: Vec<String> = query.bind(kind.as_str()).fetch_all(&mut **tx).await?;
        lapse_eraser::heirs::record_shells(tx, old, kind, &ids).await?;
    }
    Ok(())
}

/// An erasure that differs from its entry gets no new one, so that `lapse verify` still finds it.
async fn add_receipts_to_evidence(tx: &mut Tx) -> lapse_ledger::Result<()> {
    let (name, facts) = (Fact::Erasure.name(), Fact::Erasure.sql());
    let query = sqlx::query(AssertSqlSafe(format!(
        "WITH {RECORDED} {ENTRIES} FROM (
             SELECT recorded.id, fact.data FROM recorded LEFT JOIN ({facts}) fact (id, data) ON fact.id = recorded.id COLLATE \"C\"
             WHERE fact.id IS NULL OR fact.data - 'receipt' = recorded.data) agreed"
    )));
    Ok(query.bind(name).bind(name).execute(&mut **tx).await.map(drop)?)
}

/// Before format 9, the ledger didn't know which row an id stood for, whether that had gone, or which rows are shells.
/// This notes as much of that as the erasures' counts and the application's tables show.
async fn record_identities(tx: &mut Tx, old: &Rulebook) -> Result<(), lapse_rulebook::Error> {
    for (kind, root) in old.policy.roots() {
        let counted = sqlx::query_scalar(
            "SELECT id FROM lapse.subjects JOIN lapse.subject_counts USING (kind, id)
             WHERE kind = $1 AND state IN ('erasing', 'deferred') AND dataset = $2 AND deleted > 0",
        );
        let gone = counted.bind(kind.as_str()).bind(&root.dataset).fetch_all(&mut **tx).await?;
        transitions::record_gone(tx, kind, &gone).await?;
        let Ok(model) = old.model_of([&*root.dataset]) else { continue };
        let mut ids = BTreeSet::from_iter(heirs::with_terms(tx, kind, &root.dataset).await?);
        ids.extend(subjects::unfinished(tx, kind).await?);
        let rows = old.subject_rows(tx, kind, &Vec::from_iter(ids)).await?;
        transitions::record_identity(tx, kind, &rows).await?;
        if let Some(statement) = adopt_shells(model, kind) {
            Values::default().execute(tx, &statement).await?;
        }
    }
    Ok(())
}

/// For the policy in force: errors that release 0.1 did not report must not stop the upgrade, so they become warnings.
pub(crate) fn excuse_new_errors(model: &Model, problems: &mut [Problem]) {
    let hazards = model.hazards();
    for problem in problems.iter_mut().filter(|problem| hazards.contains(problem)) {
        problem.severity = Severity::Warning;
        problem.message += ", so the work that this concerns is stopped";
    }
}
