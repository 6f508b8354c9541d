//! Compares the guard's triggers and functions with what the policy needs, and installs them.

use std::collections::BTreeMap;

use lapse_ledger::{Result, Tx};
use lapse_planner::Guard;
use lapse_rulebook::{Error, Rulebook};

use sqlx::postgres::types::Oid;

/// Something that is missing, stale or switched off, and the statement that fixes it.
pub struct Repair {
    pub dataset: Option<String>,
    pub fault: String,
    /// False where the guard works, and the statement only hardens it or tidies up.
    pub is_fault: bool,
    pub sql: String,
}

struct Installed {
    function: String,
    columns: Vec<String>,
    enabled: String,
}

#[derive(sqlx::FromRow)]
struct Member {
    oid: Oid,
    name: String,
    is_partition: bool,
    is_owned: bool,
}

/// In the order to run them. With no guards, these remove whatever is installed.
pub async fn repairs(tx: &mut Tx, guards: &[Guard]) -> Result<Vec<Repair>> {
    let query = sqlx::query_as(
        "SELECT proname::text, prosrc FROM pg_proc
         WHERE pronamespace = to_regnamespace('lapse') AND proname ~ '^guard_[0-9a-f]+(_keeps)?$'",
    );
    let mut bodies: BTreeMap<String, String> =
        query.fetch_all(&mut **tx).await?.into_iter().collect();
    let mut repairs = Vec::new();
    for guard in guards {
        let mut note = |fault, is_fault, sql| {
            repairs.push(Repair { dataset: Some(guard.dataset.clone()), fault, is_fault, sql })
        };
        for function in &guard.functions {
            if bodies.remove(&function.name).as_ref() != Some(&function.body) {
                let fault = "its function is missing or out of date".to_owned();
                note(fault, true, function.create_sql.clone());
            }
        }
        for member in members(tx, guard).await? {
            let installed = triggers(tx, member.oid).await?;
            for (fault, is_fault, sql) in trigger_repairs(guard, &member, &installed) {
                note(fault, is_fault, sql);
            }
        }
    }
    // Dropping its function is how a role that doesn't own the table drops a trigger.
    repairs.extend(bodies.into_keys().map(|name| Repair {
        dataset: None,
        fault: "a function of an earlier policy is left".to_owned(),
        is_fault: false,
        sql: format!("DROP FUNCTION lapse.{name} CASCADE"),
    }));
    Ok(repairs)
}

fn trigger_repairs(
    guard: &Guard,
    member: &Member,
    installed: &BTreeMap<String, Installed>,
) -> Vec<(String, bool, String)> {
    let (table, [.., function]) = (&member.name, &guard.functions);
    let mut repairs = Vec::new();
    for trigger in &guard.triggers {
        let found = installed.get(trigger.name);
        let is_right = found.is_some_and(|found| {
            found.function == function.name
                && found.columns == trigger.columns
                && found.enabled.contains(['O', 'A'])
        });
        let fault =
            format!("the trigger {} on {table} is missing, changed or disabled", trigger.name);
        let is_copy = member.is_partition && trigger.is_per_row();
        if !is_right {
            let on = if is_copy { guard.table.sql() } else { table.clone() };
            repairs.push((fault.clone(), true, trigger.create_sql(&on, function)));
        }
        // Then not even session_replication_role switches it off.
        if member.is_owned && !(is_right && found.is_some_and(|found| found.enabled == "A")) {
            let sql = format!("ALTER TABLE {table} ENABLE ALWAYS TRIGGER {}", trigger.name);
            repairs.push((fault, false, sql));
        }
    }
    repairs
}

/// The table, and then its partitions and inheritance children.
async fn members(tx: &mut Tx, guard: &Guard) -> Result<Vec<Member>> {
    let oids: Vec<_> =
        [guard.table.oid].iter().chain(&guard.table.partitions).copied().map(Oid).collect();
    let query = sqlx::query_as(
        "SELECT oid, format('%s.%I', relnamespace::regnamespace, relname) AS name,
                relispartition AS is_partition, pg_has_role(relowner, 'USAGE') AS is_owned
         FROM pg_class WHERE oid = ANY($1) AND relkind <> 'f' ORDER BY oid <> $1[1], oid",
    );
    Ok(query.bind(oids).fetch_all(&mut **tx).await?)
}

async fn triggers(tx: &mut Tx, table: Oid) -> Result<BTreeMap<String, Installed>> {
    let query = sqlx::query_as(
        "SELECT tgname::text, proname::text, tgenabled::text,
                ARRAY(SELECT attname::text FROM pg_attribute
                      WHERE attrelid = tgrelid AND attnum = ANY(tgattr) ORDER BY attname)
         FROM pg_trigger JOIN pg_proc p ON p.oid = tgfoid WHERE tgrelid = $1",
    );
    let rows = query.bind(table).fetch_all(&mut **tx).await?.into_iter();
    Ok(rows
        .map(|(name, function, enabled, columns)| (name, Installed { function, columns, enabled }))
        .collect())
}

/// Makes the guard what the policy says, which may be none. Gives how many statements that took.
pub async fn install(tx: &mut Tx, rulebook: &Rulebook) -> std::result::Result<usize, Error> {
    let guards = match rulebook.policy.guard {
        true => rulebook.model()?.guards(&rulebook.catalog),
        false => Vec::new(),
    };
    let repairs = repairs(tx, &guards).await?;
    // The application's writes queue behind a statement that waits for their table.
    tx.script("SET LOCAL lock_timeout = '2s'").await?;
    for repair in &repairs {
        tx.script(&repair.sql).await?;
    }
    Ok(repairs.len())
}
