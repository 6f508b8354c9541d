//! Which transactions may run a destructive statement.

use std::time::Duration;

use lapse_events::SubjectKind::Account;
use lapse_ledger::{Ledger, Limits, Patience, Sandbox, Tx};
use lapse_planner::Task;
use lapse_planner::statements::{Change, StepRows};
use lapse_rulebook::{Error, Permit, Rulebook, Values};

use crate::support::*;

async fn world() -> World {
    let tables = "CREATE TABLE users (id int PRIMARY KEY); INSERT INTO users VALUES (1), (2);
        CREATE TABLE tokens (id int PRIMARY KEY, user_id int); INSERT INTO tokens VALUES (1, 1), (2, 2);
        CREATE TABLE notes (id int PRIMARY KEY, user_id int); INSERT INTO notes VALUES (1, 1), (2, 2)";
    let own = |name, keys| dataset(name, &["user_id users delete"], keys);
    let datasets = [plain("users"), own("tokens", "revoke = true"), own("notes", "")];
    World::new(tables, &small_policy("", &datasets)).await
}

/// Runs the task's step in this dataset for account 1, with no barrier and no fence.
async fn run_unfenced(ledger: &Ledger, task: Task, dataset: &str) -> Result<(), Error> {
    let mut tx = ledger.begin(Patience::Long).await?;
    let rulebook = Rulebook::load(&mut tx).await?;
    let plan = rulebook.plan(&task)?;
    let step = plan.steps().iter().find(|step| plan.dataset(step) == dataset).unwrap();
    let ids = ["1".to_owned()];
    let values = Values::new(tx.now().await?, &ids).up_to(10);
    let mut permit = Permit::unfenced(&mut tx, &rulebook).await?;
    let holds = permit.holds();
    let rows = values.addresses(permit.tx(), &StepRows::new(&plan, step, &holds).find()).await?;
    permit.run::<()>(&values.of_batch(&rows), &Change::new(&plan, step, &holds).of_batch()).await?;
    Ok(tx.commit().await?)
}

async fn notes(mut tx: Tx) -> Vec<i32> {
    sqlx::query_scalar("SELECT id FROM notes ORDER BY id").fetch_all(&mut *tx).await.unwrap()
}

#[tokio::test]
async fn without_the_fence_credentials_can_go_and_data_cannot() {
    let world = world().await;

    let erased = run_unfenced(&world.ledger(), Task::Erase(Account), "notes").await;
    run_unfenced(&world.ledger(), Task::Revoke(Account), "tokens").await.unwrap();

    assert!(matches!(erased, Err(Error::Unfenced)));
    assert_eq!([world.ids("notes").await, world.ids("tokens").await], ["1 2", "2"]);
}

#[tokio::test]
async fn what_commits_in_a_sandbox_shows_only_there_and_what_is_dropped_shows_nowhere() {
    let world = world().await;
    let no_limits = Limits::new(Duration::ZERO, Duration::ZERO);
    let sandbox = Sandbox::begin(&world.ledger(), no_limits).await.unwrap();
    let begin = async || sandbox.ledger().begin(Patience::Long).await.unwrap();

    let inside = sandbox.undoing(async {
        run_unfenced(sandbox.ledger(), Task::Erase(Account), "notes").await.unwrap();
        begin().await.script("DELETE FROM notes").await.unwrap();
        (notes(begin().await).await, world.ids("notes").await)
    });

    assert_eq!(inside.await.unwrap(), (vec![2], "1 2".to_owned()));
    assert_eq!(notes(begin().await).await, [1, 2]);
}
