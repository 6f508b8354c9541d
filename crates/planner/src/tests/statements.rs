//! Snapshots of the generated SQL, for a reviewer to read. `make schemas` rewrites them.

use insta::assert_snapshot;
use lapse_events::SubjectKind::{Account, Workspace};

use super::{POLICY, TABLES, bind};
use crate::statements::{Change, StepRows};
use crate::{HoldShape, Holds, Model, Param, Plan, Step, Task};

/// The task's steps in order, while some account is on hold.
fn written(model: &Model, task: Task, sql: impl Fn(&Plan, &Step, &Holds) -> String) -> String {
    let shape = HoldShape { dataset: "people".into(), narrowed_to: None };
    let (plan, holds) = (Plan::new(model, &task).unwrap(), Holds::new(model, &[shape]).unwrap());
    let step = |step: &Step| {
        format!("-- {:?} in {}\n{};\n", step.action(), plan.dataset(step), sql(&plan, step, &holds))
    };
    plan.steps().iter().map(step).collect::<Vec<_>>().join("\n")
}

fn changes(model: &Model, task: Task) -> String {
    written(model, task, |plan, step, holds| Change::new(plan, step, holds).of_batch().to_string())
}

#[test]
fn each_task_changes_rows_as_its_snapshot_says() {
    let model = bind(TABLES, POLICY).unwrap();
    assert_snapshot!("revoke", changes(&model, Task::Revoke(Account)));
    assert_snapshot!("erase_account", changes(&model, Task::Erase(Account)));
    assert_snapshot!("erase_workspace", changes(&model, Task::Erase(Workspace)));
    assert_snapshot!("expire_leaf", changes(&model, Task::Expire("tokens".into())));
    assert_snapshot!("expire_parent", changes(&model, Task::Expire("topics".into())));
    assert_snapshot!("anonymize", changes(&model, Task::Anonymize("ratings".into())));
}

#[test]
fn a_step_finds_locks_and_counts_as_its_snapshot_says() {
    let sql = |plan: &Plan, step: &Step, holds: &Holds| {
        let rows = StepRows::new(plan, step, holds);
        [rows.find(), rows.lock(), rows.count()].map(|sql| sql.to_string()).join(";\n")
    };
    let model = bind(TABLES, POLICY).unwrap();
    assert_snapshot!("find_lock_count", written(&model, Task::Anonymize("ratings".into()), sql));
}

/// `people`, and tables below it that each link twice to the one above.
fn ladder(levels: usize) -> Model {
    let mut tables = "people: id bigint".to_owned();
    let mut policy =
        "format = 1\naccount = { dataset = 'people', grace = '1 day' }\ndatasets.people = {}"
            .to_owned();
    let mut above = "people".to_owned();
    for level in 1..=levels {
        let link =
            |column| format!("{{ column = '{column}', to = '{above}', on_delete = 'delete' }}");
        tables += &format!("\nt{level}: id bigint, a >{above}, b >{above}");
        policy += &format!("\ndatasets.t{level}.links = [{}, {}]", link("a"), link("b"));
        above = format!("t{level}");
    }
    bind(&tables, &policy).unwrap()
}

#[test]
fn diamonds_do_not_make_the_sql_grow_exponentially() {
    let bottom_step = |levels| changes(&ladder(levels), Task::Erase(Account)).find(";\n").unwrap();
    assert!(bottom_step(40) < 3 * bottom_step(20));
}

#[test]
fn a_self_reference_becomes_a_recursive_query() {
    let tables = "people: id bigint\nnotes: id bigint, person_id >people, parent_id >notes?";
    let policy = r#"
        format = 1
        account = { dataset = "people", grace = "1 day" }
        datasets.people = {}
        datasets.notes.links = [
          { column = "person_id", to = "people", on_delete = "delete" },
          { column = "parent_id", to = "notes", on_delete = "delete" },
        ]"#;
    assert_snapshot!(
        "self_reference",
        changes(&bind(tables, policy).unwrap(), Task::Erase(Account))
    );
}

#[test]
fn a_statement_binds_only_what_it_names_and_no_text_is_taken_for_a_name() {
    let model = bind(TABLES, &POLICY.replace("Deleted", "$1 $now")).unwrap();
    let (plan, holds) =
        (Plan::new(&model, &Task::Erase(Workspace)).unwrap(), Holds::disregarded(&model));
    let change = Change::new(&plan, plan.steps().last().unwrap(), &holds).of_batch();
    let sql = change.numbered(&change.params());

    assert_eq!(change.params(), [Param::Batch, Param::Ids]);
    assert!(
        ["= '$1 $now'", "ctid = ANY($1)", "ANY($2::text[]"].iter().all(|part| sql.contains(part))
    );
    assert!(change.numbered(&[Param::Batch]).contains('\0'), "no server would take it");
}

#[test]
fn a_search_for_protection_in_an_unknown_dataset_fails_instead_of_finding_nothing_protected() {
    let model = bind(TABLES, POLICY).unwrap();
    let shape = HoldShape { dataset: "people".into(), narrowed_to: None };
    let holds = Holds::new(&model, &[shape]).unwrap();
    let ask = |name| holds.in_stages(&[(name, false)]).map(|found| found.is_some());
    assert_eq!([ask("topics"), ask("gone")], [Ok(true), Err("gone".to_owned())]);
}
