//! Compares the guard's triggers and functions with what the policy needs, and installs them.

use std::collections::BTreeMap;

use lapse_ledger::{Result, Tx};
use lapse_planner::{Guard, Guards};
use lapse_rulebook::{Error, Rulebook};

use sqlx::postgres::types::Oid;

/// Something that is missing, stale or switched off, and the statement that fixes it.
pub struct Repair {
    pub dataset: Option<String>,
    pub fault: String,
    /// False where the guard works, and the statement only hardens it or tidies up.
    pub is_fault: bool,
    /// `None` if Lapse's role may not run it on some part of a table.
    pub sql: Option<String>,
}

struct Installed {
    function: String,
    enabled: String,
}

#[derive(sqlx::FromRow)]
struct Member {
    oid: Oid,
    name: String,
    is_partition: bool,
    is_owned: bool,
    may_trigger: bool,
}

/// In the order to run them. With no guards, these remove whatever is installed.
pub async fn repairs(tx: &mut Tx, guards: &Guards) -> Result<Vec<Repair>> {
    let query = sqlx::query_as(
        "SELECT proname::text, prosrc FROM pg_proc
         WHERE pronamespace = to_regnamespace('lapse') AND proname ~ '^guard_|^(is_at_work|await_holds)$'",
    );
    let bodies: BTreeMap<String, String> = query.fetch_all(&mut **tx).await?.into_iter().collect();
    let is_stale = |name: &&String| guards.functions.iter().all(|(_, own)| own.name != **name);
    // Dropping its function is how a role that doesn't own the table drops a trigger.
    let mut repairs = Vec::from_iter(bodies.keys().filter(is_stale).map(|name| Repair {
        dataset: None,
        fault: "a function of an earlier policy is left".to_owned(),
        is_fault: false,
        sql: Some(format!("DROP FUNCTION lapse.{name} CASCADE")),
    }));
    for (dataset, function) in &guards.functions {
        if bodies.get(&function.name) != Some(&function.body) {
            let fault = "its function is missing or out of date".to_owned();
            let (dataset, sql) = (dataset.clone(), Some(function.create_sql.clone()));
            repairs.push(Repair { dataset, fault, is_fault: true, sql });
        }
    }
    for guard in &guards.tables {
        for member in members(tx, guard).await? {
            let installed = triggers(tx, member.oid).await?;
            repairs.extend(trigger_repairs(guard, &member, &installed));
        }
    }
    Ok(repairs)
}

fn trigger_repairs(
    guard: &Guard,
    member: &Member,
    installed: &BTreeMap<String, Installed>,
) -> Vec<Repair> {
    let (table, mut repairs) = (&member.name, Vec::new());
    for trigger in &guard.triggers {
        let mut note = |is_fault, sql| {
            let fault =
                format!("the trigger {} on {table} is missing, changed or disabled", trigger.name);
            repairs.push(Repair {
                dataset: Some(guard.dataset.clone()),
                fault,
                is_fault,
                sql: Some(sql),
            });
        };
        let found = installed.get(trigger.name).filter(|found| found.function == trigger.function);
        let enabled = found.map_or("", |found| &found.enabled);
        if !enabled.contains(['O', 'A']) {
            let is_copy = member.is_partition && trigger.is_per_row;
            note(
                true,
                trigger.create_sql(&if is_copy { guard.table.sql() } else { table.clone() }),
            );
        }
        // Then not even session_replication_role switches it off.
        if member.is_owned && enabled != "A" && !guard.table.is_hypertable {
            note(false, format!("ALTER TABLE {table} ENABLE ALWAYS TRIGGER {}", trigger.name));
        }
    }
    if !member.may_trigger && member.oid.0 != guard.table.oid && !repairs.is_empty() {
        let fault = format!("Lapse's role lacks TRIGGER on its part {table}");
        return vec![Repair {
            dataset: Some(guard.dataset.clone()),
            fault,
            is_fault: true,
            sql: None,
        }];
    }
    repairs
}

/// The table, and then its partitions and inheritance children. TimescaleDB itself gives chunks their triggers.
async fn members(tx: &mut Tx, Guard { table, .. }: &Guard) -> Result<Vec<Member>> {
    let parts = table.partitions.iter().filter(|_| !table.is_hypertable);
    let oids = Vec::from_iter([table.oid].iter().chain(parts).copied().map(Oid));
    let query = sqlx::query_as(
        "SELECT oid, format('%s.%I', relnamespace::regnamespace, relname) AS name,
                relispartition AS is_partition, pg_has_role(relowner, 'USAGE') AS is_owned,
                has_table_privilege(oid, 'TRIGGER') AS may_trigger
         FROM pg_class WHERE oid = ANY($1) AND relkind <> 'f' ORDER BY oid <> $1[1], oid",
    );
    Ok(query.bind(oids).fetch_all(&mut **tx).await?)
}

async fn triggers(tx: &mut Tx, table: Oid) -> Result<BTreeMap<String, Installed>> {
    let query = sqlx::query_as(
        "SELECT tgname::text, proname::text, tgenabled::text
         FROM pg_trigger JOIN pg_proc p ON p.oid = tgfoid WHERE tgrelid = $1",
    );
    let rows = query.bind(table).fetch_all(&mut **tx).await?.into_iter();
    Ok(rows.map(|(name, function, enabled)| (name, Installed { function, enabled })).collect())
}

/// Makes the guard what the policy says, which may be none. Gives the repairs, with those that it can't make.
pub async fn install(tx: &mut Tx, rulebook: &Rulebook) -> std::result::Result<Vec<Repair>, Error> {
    let guards = match rulebook.policy.has_guard() {
        // The policy in force may have a fault that an earlier release let pass.
        true => {
            rulebook.model_of([])?.guards(&rulebook.catalog, rulebook.policy.has_strict_guard())
        }
        false => Guards::default(),
    };
    let repairs = repairs(tx, &guards).await?;
    // The application's writes queue behind a statement that waits for their table.
    tx.script("SET LOCAL lock_timeout = '2s'").await?;
    for sql in repairs.iter().flat_map(|repair| &repair.sql) {
        tx.script(sql).await?;
    }
    Ok(repairs)
}
