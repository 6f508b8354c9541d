//! The untouched draft takes what is plainly the subject's, and nobody else's rows.

use crate::support::*;

/// With only the rights to erase added.
async fn drafted(tables: &str, roots: &[&str]) -> (World, Process, String) {
    let world = World::before_setup(tables).await;
    let draft = world.lapse(&[&["init"], roots].concat()).succeeds();
    let rights = ["regulatory_erasure", "emergency_deletion"];
    let policy = rights.iter().fold(draft.clone(), |text, right| {
        text.replace(&format!("{right} = []"), &format!("{right} = ['super_admin']"))
    });
    world.set_up(&policy).succeeds();
    let workers = world.start_all();
    (world, workers, draft)
}

/// Each table has its name, its columns after an `id`, its rows, and the ids that account 1's erasure must leave.
async fn erasure_leaves(tables: &[(&str, &str, &str, &str)]) -> (World, String) {
    let create = |(name, columns, rows, _): &(&str, &str, &str, &str)| {
        format!(
            "CREATE TABLE {name} (id int PRIMARY KEY, {columns}); INSERT INTO {name} VALUES {rows};"
        )
    };
    let (world, _workers, draft) = drafted(
        &format!("{PEOPLE}{}", String::from_iter(tables.iter().map(create))),
        &["--account", "users"],
    )
    .await;
    world.erase_account("1").await;
    for (name, .., left) in tables {
        assert_eq!(world.ids(name).await, *left, "{name} under\n{draft}");
    }
    assert_eq!(world.ids("users WHERE email LIKE '%example.org' OR name IS NOT NULL").await, "2 3");
    (world, draft)
}

#[tokio::test]
async fn a_link_that_may_only_mention_its_parent_deletes_nothing() {
    let (world, draft) = erasure_leaves(&[
        ("palettes", "user_id int REFERENCES users", "(1, 1)", "1"),
        ("shops", "palette_id int REFERENCES palettes", "(1, 1)", "1"),
        ("shelves", "shop_id int NOT NULL REFERENCES shops, user_id int NOT NULL REFERENCES users", "(1, 1, 2), (2, 1, 1)", "1"),
        ("badges", "user_id int NOT NULL REFERENCES users, granter_id int NOT NULL REFERENCES users", "(1, 2, 1), (2, 1, 2)", "1"),
        ("medals", "sponsor_id int NOT NULL REFERENCES users, user_id int NOT NULL REFERENCES users", "(1, 1, 2), (2, 2, 1)", "1"),
        ("topics", "last_poster_id int NOT NULL REFERENCES users ON DELETE CASCADE", "(1, 1)", "1"),
        ("projects", "created_by_id int NOT NULL REFERENCES users", "(1, 1)", "1"),
        ("shifts", "user_id int REFERENCES users ON DELETE CASCADE, cover_id int REFERENCES users ON DELETE CASCADE", "(1, 2, 1), (2, 1, 2)", "1"),
        ("posts", "user_id int NOT NULL REFERENCES users, body text", "(1, 1, 'mine'), (2, 1, 'alone'), (3, 2, 'theirs')", "1 3"),
        ("replies", "post_id int NOT NULL REFERENCES posts, author_id int NOT NULL REFERENCES users", "(1, 1, 2), (2, 3, 1)", "1"),
        ("enrollments", "user_id int NOT NULL REFERENCES users", "(1, 1), (2, 2)", "2"),
        ("submissions", "post_id int NOT NULL REFERENCES posts, enrollment_id int NOT NULL REFERENCES enrollments", "(1, 1, 2), (2, 3, 1)", "1"),
        ("stickers", "owner_type text NOT NULL, owner_id int NOT NULL", "(1, 'User', 1), (2, 'Shop', 1), (3, 'Unknown', 1)", "2 3"),
        ("reports", "target_type text NOT NULL, target_id int NOT NULL", "(1, 'User', 1)", "1"),
        ("forge_logins", "user_id int NOT NULL REFERENCES users, forge_user_id int NOT NULL", "(1, 1, 900), (2, 2, 1)", "2"),
        ("identities", "user_id int NOT NULL REFERENCES users, provider text, uid int", "(1, 1, 'x', 2), (2, 2, 'x', 1)", "2"),
        ("imports", "user_id int NOT NULL", "(1, 1), (2, 900), (3, 901)", "1 2 3"),
        ("feeds", "post_id int NOT NULL, blog_post_id int", "(1, 1, 2), (2, 700, 2)", "1 2"),
        ("tickets", "post_id int NOT NULL", "(1, 1), (2, 3)", "1 2"),
        ("chat_sessions", "user_id int REFERENCES users", "(1, 1)", "1"),
        ("bookings", "user_id int REFERENCES users, guest text, CHECK (num_nonnulls(user_id, guest) = 1)", "(1, 1, NULL)", "1"),
        ("scores", "user_id int REFERENCES users CHECK (user_id > 0)", "(1, 1)", "1"),
    ])
    .await;

    assert_eq!(
        world.list("ROW(forge_user_id, uid)::text FROM forge_logins, identities").await,
        "(1,1)"
    );
    assert_eq!(
        world.list("ROW(b.user_id, s.user_id)::text FROM bookings b, scores s").await,
        "(1,)"
    );
    assert_eq!(world.list("body FROM posts").await, "theirs -");
    assert!(draft.contains("reports.target_id (User)") && !draft.contains("Unknown"), "{draft}");
    assert!(draft.matches("[[decide]]").count() <= 25 && !draft.contains("guess"));
}

#[tokio::test]
async fn what_is_plainly_the_subjects_goes_whatever_the_framework() {
    erasure_leaves(&[
        ("access_tokens", "resource_owner_id int REFERENCES users, token text", "(1, 1, 'a'), (2, 2, 'b')", "2"),
        ("sessions", "user_id bigint", "(1, 1), (2, 2), (3, NULL)", "2 3"),
        ("password_reset_tokens", "email text", "(1, 'ALDER@example.org'), (2, 'birch@example.org')", "2"),
        ("personal_access_tokens", "tokenable_type text, tokenable_id int", r"(1, 'App\Models\User', 1), (2, 'App\Models\Bot', 1)", "2"),
        ("api_oauthaccesstoken", "user_id int REFERENCES users INITIALLY DEFERRED, token text", "(1, 1, 'a'), (2, 2, 'b')", "2"),
        ("statuses", "user_id int NOT NULL", "(1, 1), (2, 2)", "2"),
        ("status_stats", "status_id int NOT NULL", "(1, 1), (2, 2)", "2"),
        ("\"Avatar\"", "\"userId\" int REFERENCES users ON DELETE CASCADE", "(1, 1), (2, 2)", "2"),
        ("\"_Follows\"", "\"A\" int NOT NULL REFERENCES users ON DELETE CASCADE, \"B\" int NOT NULL REFERENCES users ON DELETE CASCADE", "(1, 1, 2), (2, 2, 1), (3, 2, 3)", "3"),
        ("push_subscriptions", "user_id int NOT NULL REFERENCES users", "(1, 1), (2, 2)", "2"),
        ("invoices", "user_id int NOT NULL REFERENCES users ON DELETE CASCADE", "(1, 1)", "1"),
        ("fees", "invoice_id int NOT NULL REFERENCES invoices, user_id int NOT NULL REFERENCES users", "(1, 1, 1)", "1"),
    ])
    .await;
}

#[tokio::test]
async fn a_tenant_takes_its_users_but_not_those_who_only_have_it_open() {
    for (column, left) in [
        ("org_id int NOT NULL REFERENCES orgs ON DELETE CASCADE", "2"),
        ("org_id int NOT NULL REFERENCES orgs", "2"),
        ("org_id int REFERENCES orgs", "1 2"),
        ("current_org_id int REFERENCES orgs ON DELETE CASCADE", "1 2"),
    ] {
        let tables = format!(
            "CREATE TABLE orgs (id int PRIMARY KEY); CREATE TABLE users (id int PRIMARY KEY, {column}); ALTER TABLE orgs ADD owner_id int REFERENCES users;
             CREATE TABLE rooms (id int PRIMARY KEY, org_id int NOT NULL REFERENCES orgs, user_id int NOT NULL REFERENCES users);
             CREATE TABLE lines (id int PRIMARY KEY, room_id int NOT NULL REFERENCES rooms, user_id int NOT NULL REFERENCES users);
             INSERT INTO orgs VALUES (1), (2); INSERT INTO users VALUES (1, 1), (2, 2); UPDATE orgs SET owner_id = id;
             INSERT INTO rooms VALUES (1, 1, 1), (2, 2, 2); INSERT INTO lines VALUES (1, 1, 1), (2, 2, 2)"
        );
        let (world, _workers, draft) = drafted(&tables, &["--workspace", "orgs"]).await;

        world.erase_workspace(1).await;

        assert_eq!(
            [world.ids("users").await, world.ids("orgs").await, world.ids("lines").await],
            [left, "2", "2"],
            "{draft}"
        );
    }
}

#[tokio::test]
async fn a_column_with_two_parents_goes_only_with_the_workspace_of_both() {
    let parent = |name| {
        format!(
            "CREATE TABLE {name} (id int PRIMARY KEY, org_id int NOT NULL REFERENCES orgs ON DELETE CASCADE);"
        )
    };
    let tables = format!(
        "{ORGS_AND_USERS} {} {} INSERT INTO answers VALUES (1, 1), (2, 2), (3, 1); INSERT INTO copies VALUES (1, 1), (2, 2), (3, 2);
         CREATE TABLE fields (id int REFERENCES answers ON DELETE CASCADE REFERENCES copies ON DELETE CASCADE); INSERT INTO fields VALUES (1), (2), (3)",
        parent("answers"),
        parent("copies")
    );
    let (world, _workers, _) = drafted(&tables, &["--workspace", "orgs"]).await;

    world.erase_workspace(1).await;

    assert_eq!(world.ids("fields").await, "2 3");
}
