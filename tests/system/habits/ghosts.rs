//! Ghosts that are only a number, and 0 for "none".

use super::*;

const ISSUES: &str = "CREATE TABLE issues (id int PRIMARY KEY, poster_id int NOT NULL);
    INSERT INTO issues VALUES (1, 1), (2, 2), (3, 0);";

fn issues(ghost: &str) -> [String; 2] {
    [people(), dataset("issues", &[&format!("poster_id users detach ghost = {ghost}")], "")]
}

#[tokio::test]
async fn neither_the_ghost_nor_zero_is_an_orphan_and_any_other_value_is() {
    for ghost in ["-1", "0"] {
        let (world, _workers) =
            World::small(&format!("{PEOPLE}{ISSUES}"), "", &issues(ghost)).await;

        world.erase_as_planned("1").await;

        assert_eq!(
            world.list("concat(id, ':', poster_id) FROM issues").await,
            format!("1:{ghost} 2:2 3:0")
        );
        world.sql("INSERT INTO issues VALUES (4, -2)").await;
        assert_mentions(world.lapse(&["audit"]).fails(1, "finding").output(), "orphan");
    }
}

#[tokio::test]
async fn a_ghost_needs_a_row_under_a_foreign_key_or_if_somebody_could_get_its_id() {
    let key = "ALTER TABLE issues ADD FOREIGN KEY (poster_id) REFERENCES users NOT VALID";
    for (sql, ghost) in [(key, "-1"), ("", "999")] {
        let world = World::before_setup(&format!("{PEOPLE}{ISSUES}{sql}")).await;
        let file = world.file("policy.toml", small_policy("", &issues(ghost)));
        world.lapse(&["check", &file]).fails(1, "no such ghost row");
    }
}

#[tokio::test]
async fn zero_leaves_the_decision_to_the_next_link_unless_a_workspace_has_that_id() {
    let tables = format!(
        "{ORGS_AND_USERS} CREATE TABLE repos (id int PRIMARY KEY, org_id int NOT NULL); INSERT INTO repos VALUES (1, 1), (2, 2);
         CREATE TABLE labels (id int PRIMARY KEY, org_id int NOT NULL, repo_id int NOT NULL);
         INSERT INTO labels VALUES (1, 1, 0), (2, 0, 1), (3, 0, 2), (4, 2, 0), (5, 0, 0);"
    );
    let datasets = [
        plain("users"),
        plain("orgs"),
        dataset("repos", &["org_id orgs delete"], ""),
        dataset("labels", &["org_id orgs delete", "repo_id repos delete"], ""),
    ];
    for (sql, left) in [("", "3 4 5"), ("INSERT INTO orgs VALUES (0)", "2 3 4 5")] {
        let (world, _workers) = World::small(&format!("{tables}{sql}"), "", &datasets).await;

        world.erase_workspace(1).await;

        assert_eq!(world.ids("labels").await, left);
    }
}
