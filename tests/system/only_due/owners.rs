//! Whose row is it, where that differs from row to row or has several answers.

use crate::support::*;

const TYPED: [&str; 2] =
    ["on_id orgs delete when.on_type = 'Org'", "on_id projects delete when.on_type = 'Project'"];
const BY_ADMINS: &str = "deletable_by = ['company_admin']\n";
const TWO_YEARS_AGO: &str = "at timestamptz DEFAULT now() - interval '2 years'";

/// Project 1 is in workspace 2, so that an id read as the wrong type names the wrong workspace.
async fn notes(columns: &str, rows: &str, links: &[&str], keys: &str) -> (World, Process) {
    let tables = format!(
        "{ORGS_AND_USERS} CREATE TABLE projects (id int PRIMARY KEY, org_id int NOT NULL REFERENCES orgs);
         CREATE TABLE notes (id int PRIMARY KEY, {columns}, {TWO_YEARS_AGO});
         INSERT INTO projects VALUES (5, 1), (1, 2); INSERT INTO notes VALUES {rows}"
    );
    let notes = dataset("notes", links, &format!("{BY_SETTING}{BY_ADMINS}{keys}"));
    World::small(
        &tables,
        SETTING,
        &[plain("orgs"), plain("users"), dataset("projects", &["org_id orgs delete"], ""), notes],
    )
    .await
}

async fn each_kind_of_notes() -> [(World, Process); 3] {
    let typed = (
        "on_type text NOT NULL, on_id int NOT NULL",
        "(1, 'Org', 1), (2, 'Project', 5), (3, 'Project', 1)",
    );
    let either = ["org_id orgs delete", "project_id projects delete"];
    [
        notes(typed.0, typed.1, &TYPED, "").await,
        notes(typed.0, typed.1, &TYPED, "workspace_via = 'on_id'").await,
        notes("org_id int, project_id int", "(1, 1, NULL), (2, NULL, 5), (3, 2, 5)", &either, "")
            .await,
    ]
}

#[tokio::test]
async fn a_setting_and_a_request_reach_each_row_by_the_link_that_it_has() {
    for (world, _workers) in each_kind_of_notes().await {
        world.deliver(&choose(1, "s", "7 years")).await;
        world.deliver(&choose(2, "s", "7 years")).await;
        world.run_job("purge").await;
        assert_eq!(world.ids("notes").await, "1 2 3");

        world.refused(&delete_data(admin(1), rows("notes", [3]))).await;
        world
            .carry_out(&delete_data(admin(1), json!({ "workspace_id": 1, "dataset": "notes" })))
            .await;
        assert_eq!(world.ids("notes").await, "3");
    }
}

#[tokio::test]
async fn only_the_rows_of_the_workspace_that_chose_outlive_the_default() {
    for (world, _workers) in each_kind_of_notes().await {
        world.deliver(&choose(1, "s", "7 years")).await;
        world.run_job("purge").await;
        assert_eq!(world.ids("notes").await, "1 2");
    }
}

#[tokio::test]
async fn typed_links_of_equal_length_are_no_tie() {
    let tables = format!(
        "{ORGS_AND_USERS} CREATE TABLE posts (id int PRIMARY KEY, org_id int REFERENCES orgs);
         CREATE TABLE photos (LIKE posts INCLUDING ALL); CREATE TABLE comments (id int PRIMARY KEY, on_type text, on_id int);
         INSERT INTO posts VALUES (7, 1); INSERT INTO photos VALUES (7, 2); INSERT INTO comments VALUES (1, 'Post', 7), (2, 'Photo', 7)"
    );
    let links =
        ["on_id posts delete when.on_type = 'Post'", "on_id photos delete when.on_type = 'Photo'"];
    for via in ["", "workspace_via = 'on_id'"] {
        let [posts, photos] =
            ["posts", "photos"].map(|name| dataset(name, &["org_id orgs delete"], ""));
        let datasets =
            [plain("orgs"), plain("users"), posts, photos, dataset("comments", &links, via)];
        let (world, _workers) = World::small(&tables, "", &datasets).await;
        world.erase_workspace(1).await;
        assert_eq!(world.ids("comments").await, "2");
    }
}

const MEMBERS_DOCS: &str = "CREATE TABLE orgs (id int PRIMARY KEY); INSERT INTO orgs VALUES (1), (2);
    CREATE TABLE users (id int PRIMARY KEY, org_id int NOT NULL REFERENCES orgs, locked bool NOT NULL DEFAULT false);
    INSERT INTO users VALUES (1, 1), (2, 1), (3, 2);
    CREATE TABLE docs (id int PRIMARY KEY, user_id int REFERENCES users, org_id int, body text DEFAULT 'text',
                       at timestamptz DEFAULT now() - interval '2 years');";

async fn docs(rows: &str, links: &[&str]) -> (World, Process) {
    let docs = dataset("docs", links, &format!("{BY_SETTING}{BY_ADMINS}anonymize.body = 'null'"));
    let datasets = [plain("orgs"), dataset("users", &["org_id orgs delete"], ""), docs];
    let keys = format!("{SETTING}account.disable.locked = true");
    World::small(&format!("{MEMBERS_DOCS} INSERT INTO docs VALUES {rows}"), &keys, &datasets).await
}

#[tokio::test]
async fn a_members_private_row_is_kept_by_the_workspace_but_not_deleted_on_its_say() {
    let (world, _workers) = docs(
        "(1, 1, NULL), (2, 1, 1), (3, 3, NULL)",
        &["user_id users delete", "org_id orgs delete"],
    )
    .await;
    world.deliver(&choose(1, "s", "7 years")).await;
    world.run_job("purge").await;
    assert_eq!(world.ids("docs").await, "1 2");

    world.carry_out(&delete_data(admin(1), json!({ "workspace_id": 1, "dataset": "docs" }))).await;
    assert_eq!(world.ids("docs").await, "1");
}

#[tokio::test]
async fn a_removal_cuts_no_link_that_is_all_that_keeps_a_row_in_its_workspace() {
    for (how, first) in [("detach", "1:1:text"), ("anonymize", "1:1:-")] {
        let link = format!("user_id users delete on_leave = '{how}'");
        let (world, _workers) = docs("(1, 1), (2, 2), (3, 3)", &[&link]).await;
        assert_mentions(world.findings(), "only this link puts a row of `docs` in its workspace");
        world.deliver(&choose(1, "s", "7 years")).await;

        assert_eq!(world.carry_out(&remove_member(1, 1)).await["kept"], 1);
        world.run_job("purge").await;

        let left = world.list("concat_ws(':', id, user_id, coalesce(body, '-')) FROM docs").await;
        assert_eq!(left, format!("{first} 2:2:text"));
    }
}

#[tokio::test]
async fn only_the_workspaces_that_an_account_is_still_in_set_its_period() {
    let tables = "CREATE TABLE orgs (id int PRIMARY KEY); INSERT INTO orgs VALUES (1);
        CREATE TABLE users (id int PRIMARY KEY, name text DEFAULT 'Name', at timestamptz DEFAULT now() - interval '100 days');
        CREATE TABLE members (id int PRIMARY KEY, org_id int NOT NULL REFERENCES orgs, user_id int NOT NULL REFERENCES users, removed_at timestamptz);
        CREATE TABLE approvals (id int PRIMARY KEY, member_id int NOT NULL REFERENCES members);
        INSERT INTO users VALUES (1), (2); INSERT INTO members VALUES (1, 1, 1), (2, 1, 2); INSERT INTO approvals VALUES (1, 1)";
    let keys = SETTING.replace("12 months", "never")
        + "members = { dataset = 'members', disable.removed_at = 'now' }";
    let datasets = [
        plain("orgs"),
        dataset(
            "users",
            &[],
            "clock = 'at'\nanonymize_after.setting = 's'\nanonymize.name = 'null'",
        ),
        dataset("members", &["org_id orgs delete", "user_id users delete"], ""),
        dataset("approvals", &["member_id members keep"], ""),
    ];
    let (world, _workers) = World::small(tables, &keys, &datasets).await;
    world.carry_out(&remove_member(1, 1)).await;
    world.deliver(&choose(1, "s", "90 days")).await;

    world.run_job("purge").await;

    assert_eq!(world.ids("users WHERE name IS NOT NULL").await, "1");
}

#[tokio::test]
async fn an_order_to_delete_has_to_name_every_owner_of_a_row() {
    for (owners, field) in [("orgs", "workspace_id"), ("users", "account_id")] {
        let tables = format!(
            "{ORGS_AND_USERS} CREATE TABLE invoices (id int PRIMARY KEY, seller int NOT NULL, buyer int NOT NULL, {TWO_YEARS_AGO});
             INSERT INTO invoices VALUES (11, 1, 1), (21, 2, 1), (29, 2, 9)"
        );
        let links = [format!("seller {owners} keep"), format!("buyer {owners} keep")];
        let invoices =
            dataset("invoices", &[&links[0], &links[1]], "clock = 'at'\nkeep_at_least = '7 years'");
        let (world, _workers) =
            World::small(&tables, "", &[plain("orgs"), plain("users"), invoices]).await;
        for (owner, left) in [(1, "21 29"), (2, "29")] {
            let scope = json!({ field: owner, "dataset": "invoices" });
            world.deliver(&order(&format!("order-{owner}"), "delete_after", "1 year", scope)).await;
            world.run_job("accounts").await;
            assert_eq!(world.ids("invoices").await, left);
        }
    }
}

/// Workspace 1 has the templates. Doc 2 is workspace 2's.
async fn templates(how: &str) -> (World, Process) {
    let tables = format!(
        "{ORGS_AND_USERS} CREATE TABLE templates (id int PRIMARY KEY, org_id int NOT NULL REFERENCES orgs, at timestamptz DEFAULT now() - interval '100 days');
         CREATE TABLE docs (id int PRIMARY KEY, org_id int NOT NULL REFERENCES orgs, template_id int REFERENCES templates, body text DEFAULT 'text');
         INSERT INTO templates VALUES (1, 1), (2, 1); INSERT INTO docs VALUES (1, 1, 1), (2, 2, 2)"
    );
    let datasets = [
        plain("orgs"),
        plain("users"),
        dataset("templates", &["org_id orgs delete"], &format!("{BY_SETTING}{BY_ADMINS}")),
        dataset(
            "docs",
            &["org_id orgs delete", &format!("template_id templates {how}")],
            "anonymize.body = 'null'",
        ),
    ];
    World::small(&tables, SETTING, &datasets).await
}

const SECOND_DOC: &str = "concat_ws(':', template_id, body) FROM docs WHERE id = 2";

#[tokio::test]
async fn an_admins_request_changes_no_row_of_another_workspace() {
    for how in ["anonymize", "detach", "delete"] {
        let (world, _workers) = templates(how).await;
        assert_eq!(
            world.carry_out(&delete_data(admin(1), rows("templates", [1, 2]))).await["kept"],
            1
        );
        assert_eq!(
            [world.ids("templates").await, world.list(SECOND_DOC).await],
            ["2", "2:text"],
            "{how}"
        );
    }
}

#[tokio::test]
async fn a_shorter_period_reaches_another_workspaces_row_only_at_the_default() {
    for how in ["anonymize", "delete"] {
        let (world, _workers) = templates(how).await;
        world.deliver(&choose(1, "s", "30 days")).await;
        world.run_job("purge").await;
        assert_eq!(
            [world.ids("templates").await, world.list(SECOND_DOC).await],
            ["2", "2:text"],
            "{how}"
        );

        world.move_clock("1 year").await;
        world.run_job("purge").await;
        assert_eq!([world.ids("templates").await, world.list(SECOND_DOC).await], ["", ""], "{how}");
    }
}

#[tokio::test]
async fn a_workspaces_erasure_takes_only_the_link_from_another_workspaces_row() {
    let (world, _workers) = templates("anonymize").await;
    assert_mentions(
        world.lapse(&["plan", "workspace", "1", "--json"]).succeeds(),
        "\"detached\": 1",
    );
    world.erase_workspace(1).await;
    assert_eq!([world.ids("templates").await, world.list(SECOND_DOC).await], ["", "text"]);
}

#[tokio::test]
async fn a_row_of_two_workspaces_goes_with_the_second() {
    let tables = format!(
        "{ORGS_AND_USERS} CREATE TABLE deals (id int PRIMARY KEY, host int, seller int, buyer int);
         INSERT INTO deals VALUES (1, NULL, 1, 2), (2, NULL, 1, 9)"
    );
    let deals = dataset(
        "deals",
        &["host orgs delete", "seller orgs delete", "buyer orgs delete"],
        "workspace_via = 'host'",
    );
    let (world, _workers) =
        World::small(&tables, "", &[plain("orgs"), plain("users"), deals]).await;
    world.erase_workspace(1).await;
    assert_eq!(world.ids("deals").await, "1 2");
    world.erase_workspace(2).await;
    assert_eq!([world.ids("deals").await, world.ids("orgs").await], ["2", "1"]);
}

#[tokio::test]
async fn a_sweep_of_two_workspaces_takes_no_row_of_one_on_the_say_of_the_other() {
    let tables =
        format!("{ORGS_AND_USERS} CREATE TABLE deals (id int PRIMARY KEY, host int, guest int)");
    let deals =
        dataset("deals", &["host orgs keep", "guest orgs delete"], "workspace_via = 'host'");
    let (world, _workers) =
        World::small(&tables, "", &[plain("orgs"), plain("users"), deals]).await;
    world.erase_workspace(1).await;
    world.erase_workspace(2).await;
    world.sql("INSERT INTO deals VALUES (1, 2, 1), (2, 1, 1)").await;

    world.run_job("workspaces").await;

    assert_eq!(world.ids("deals").await, "1");
}
