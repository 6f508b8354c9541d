//! The fourth invariant: with one account poisoned, all the others finish, and `lapse status` names that one.

use super::rest::is_at_rest;
use super::scenario::{Feature, INACTIVE, Poison};
use super::schema::Schema;
use crate::support::*;

/// Runs the erase job with the poison, and then without. The others have finished if the cure takes them no further.
/// Gives whether the poison has worked, which a hold on the account prevents, or else a violation.
pub async fn endure(
    world: &World,
    schema: &Schema<'_>,
    account: u32,
    poison: Poison,
) -> Result<bool, (&'static str, String)> {
    let (id, pill) = (schema.account_id(account), 30 + account);
    let body = match poison {
        Poison::Error => "PERFORM current_setting('app.user_id')",
        Poison::Lock => "PERFORM pg_advisory_xact_lock(7)",
        Poison::Slowness => TIME_OUT,
    };
    world.sql(&format!("CREATE SEQUENCE bites; CREATE SEQUENCE cure;
        CREATE FUNCTION poison() RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER AS $$ BEGIN
            IF NOT (SELECT is_called FROM cure) THEN PERFORM nextval('bites'); {body}; END IF; RETURN OLD; END $$;
        CREATE TRIGGER poison BEFORE DELETE ON pills FOR EACH ROW WHEN (OLD.id = {pill}) EXECUTE FUNCTION poison()")).await;
    let lock = world.keep_open("SELECT pg_advisory_xact_lock(7)").await;
    // An inactive account takes two jobs anyway: one warns it, and the next erases it.
    let warned =
        if schema.has(Feature::Inactive) { schema.account_id(INACTIVE) } else { id.clone() };
    let others = format!(
        "concat_ws(':', id, state, handed_over) FROM lapse.subjects WHERE kind = 'account' AND id NOT IN ('{id}', '{warned}')"
    );

    world.deliver(&timer("accounts")).await;
    world.until(&is_at_rest(&["lock"])).await;

    let (before, status) = (world.list(&others).await, world.call("status --json").output());
    let has_worked = world.count("bites WHERE is_called").await == 1;
    world.sql("SELECT nextval('cure')").await;
    drop(lock);
    world.deliver(&timer("accounts")).await;
    world.until(&is_at_rest(&[])).await;
    let after = world.list(&others).await;
    let is_named = [
        format!("account {id} is stopped: in public.pills"),
        format!("are locked for account {id}"),
    ]
    .iter()
    .any(|words| status.contains(words));
    match () {
        () if before != after => Err((
            "a poisoned account keeps another waiting",
            format!("[{before}] became [{after}]"),
        )),
        () if has_worked && !is_named => {
            Err(("`lapse status` doesn't name a poisoned account", status))
        }
        () => Ok(has_worked),
    }
}
