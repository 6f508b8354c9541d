//! An extract has nothing that may be somebody else's.

use super::*;

async fn on_the_draft(tables: &str) -> World {
    let world = World::before_setup(&format!("{PEOPLE}{tables}")).await;
    world.set_up(&world.call("init --account users").succeeds()).succeeds();
    world
}

#[tokio::test]
async fn a_claim_is_the_employees_and_not_the_approvers_and_a_guests_comment_is_nobodys() {
    let world = on_the_draft(
        "CREATE TABLE employees (id int PRIMARY KEY, user_id int NOT NULL REFERENCES users); INSERT INTO employees VALUES (2, 2);
        CREATE TABLE leaves (id int PRIMARY KEY, employee_id int NOT NULL REFERENCES employees, approved_by_id int NOT NULL REFERENCES users, approved_by_email text, reason text);
        INSERT INTO leaves VALUES (1, 2, 1, 'alder@example.org', 'chemotherapy');
        CREATE TABLE posts (id int PRIMARY KEY, user_id int NOT NULL REFERENCES users ON DELETE CASCADE); INSERT INTO posts VALUES (1, 1);
        CREATE TABLE comments (id int PRIMARY KEY, post_id int NOT NULL REFERENCES posts ON DELETE CASCADE, user_id int REFERENCES users ON DELETE SET NULL, guest_email text);
        INSERT INTO comments VALUES (1, 1, NULL, 'guest@example.org'), (2, 1, 1, NULL), (3, 1, 2, NULL);
        CREATE TABLE abuse_reports (id int PRIMARY KEY, user_id int NOT NULL REFERENCES users, reporter_id int REFERENCES users, reporter_email text);
        INSERT INTO abuse_reports VALUES (1, 1, 2, 'birch@example.org');
        CREATE TABLE tips (id int PRIMARY KEY, user_id int NOT NULL REFERENCES users, reporter_id int REFERENCES users); INSERT INTO tips VALUES (1, 1, 2), (2, 1, NULL)",
    )
    .await;
    let (approver, employee) = (world.extract("1"), world.extract("2"));
    assert_eq!(
        [approver.ids(), employee.ids()],
        ["comments:2 posts:1 users:1", "employees:2 leaves:1 users:2"]
    );
    approver.lacks(&["chemotherapy", "guest@", "birch", "abuse"]);
    employee.lacks(&["alder"]);
    assert_mentions(
        &approver.warnings,
        r#"{ column = "approved_by_id", to = "users", on_delete = "keep", extract = ["id"] }"#,
    );
    assert_eq!(employee.rows("leaves")[0]["reason"], "chemotherapy");
}

#[tokio::test]
async fn a_row_that_is_older_than_the_claim_to_its_address_or_id_is_left_out() {
    let tables = "CREATE TABLE users (id int PRIMARY KEY, email text UNIQUE, created_at timestamptz, email_changed_at timestamptz);
        INSERT INTO users VALUES (1, 'a@example.org', '2021-01-01', NULL), (2, 'b@example.org', '2019-01-01', '2021-01-01');
        CREATE TABLE mails (id int PRIMARY KEY, email text, created_at timestamptz);
        INSERT INTO mails VALUES (1, 'a@example.org', '2020-01-01'), (2, 'a@example.org', now()), (3, 'a@example.org', NULL), (4, 'b@example.org', '2020-01-01'), (5, 'b@example.org', now());
        CREATE TABLE logs (id int PRIMARY KEY, user_id int, created_at timestamptz); INSERT INTO logs VALUES (1, 1, '2020-01-01'), (2, 1, now())";
    let mails = dataset("mails", &["email users delete references = 'email', optional = true"], "");
    let world = World::new(
        tables,
        &small_policy("", &[plain("users"), mails, dataset("logs", &[OWN], "")]),
    )
    .await;
    assert_eq!(
        [world.extract("1").ids(), world.extract("2").ids()],
        ["logs:2 mails:2 users:1", "mails:5 users:2"]
    );
}

#[tokio::test]
async fn an_id_that_no_link_reads_may_be_that_of_the_real_owner() {
    let tables = format!(
        "{PEOPLE} CREATE TABLE docs (id int PRIMARY KEY, user_id int, recipient_id int); INSERT INTO docs VALUES (1, 1, 2), (2, 1, 1), (3, 1, NULL);
        CREATE TABLE parts (id int PRIMARY KEY, user_id int, doc_id int); INSERT INTO parts VALUES (1, 1, 1), (2, 1, NULL)"
    );
    let policy = |own: &str| {
        small_policy("", &[people(), dataset("docs", &[own], ""), dataset("parts", &[own], "")])
    };
    let world = World::new(&tables, &policy(OWN)).await;
    assert_eq!(world.extract("1").ids(), "docs:2,3 parts:2 users:1");
    world.set_up(&policy("user_id users delete extract = true")).succeeds();
    assert_eq!(world.extract("1").ids(), "docs:1,2,3 parts:1,2 users:1");
}

#[tokio::test]
async fn an_object_goes_by_the_innermost_folder_that_it_is_in() {
    let tables = format!(
        "{PEOPLE} CREATE TABLE jobs (id int PRIMARY KEY, user_id int REFERENCES users, logo text); INSERT INTO jobs VALUES (1, 1, 'u/2/lent'), (2, 1, 'u/1/logo'), (3, 1, 'u/7/gone');
        CREATE TABLE applications (id int PRIMARY KEY, job_id int REFERENCES jobs, user_id int REFERENCES users); INSERT INTO applications VALUES (9, 1, 2)"
    );
    let datasets = [
        people(),
        dataset("jobs", &[OWN], "folders = ['jobs/{id}/']\nfiles = ['logo']"),
        dataset(
            "applications",
            &["job_id jobs delete", "user_id users delete extract = true"],
            "folders = ['jobs/{job_id}/applications/{id}/']",
        ),
    ];
    let world = World::new(&tables, &small_policy("account.prefix = 'u/{id}/'", &datasets)).await;
    world.put_files([
        "jobs/1/a/banner",
        "jobs/1/applications/9/cv",
        "jobs/1/applications/8/left",
        "u/2/lent",
        "u/7/gone",
        "u/1/logo",
    ]);
    let copy = world.extract("1");
    assert_eq!(copy.files(), "files/jobs/1/a/banner files/u/1/logo");
    assert_mentions(&copy.warnings, "left out 4 of stored files");
    assert_eq!(world.extract("2").files(), "files/jobs/1/applications/9/cv");
}

#[tokio::test]
async fn a_link_can_give_an_agent_a_tickets_number_without_its_text() {
    let tables = format!(
        "{PEOPLE} CREATE TABLE tickets (id int PRIMARY KEY, user_id int REFERENCES users, agent_id int REFERENCES users, body text, scan text, reply_token text);
        INSERT INTO tickets VALUES (1, 1, 2, 'in debt', 'scan', 'SECRET'), (2, 2, 2, 'my own', NULL, NULL), (3, 1, 3, 'other', NULL, NULL);
        CREATE TABLE replies (id int PRIMARY KEY, ticket_id int REFERENCES tickets); INSERT INTO replies VALUES (1, 1)"
    );
    let policy = |columns: &str| {
        let tickets = dataset(
            "tickets",
            &[OWN, &format!("agent_id users detach extract = {columns}")],
            "files = ['scan']",
        );
        small_policy(
            "",
            &[people(), tickets, dataset("replies", &["ticket_id tickets delete"], "")],
        )
    };
    let world = World::new(&tables, &policy("['id', 'reply_token']")).await;
    world.put_files(["scan"]);
    let agent = world.extract("2");
    assert_eq!((agent.ids(), agent.files()), ("tickets:1,2 users:2".into(), String::new()));
    assert_eq!(
        (&agent.rows("tickets")[0]["body"], &agent.rows("tickets")[1]),
        (&json!("my own"), &json!({ "id": 1 }))
    );
    assert_eq!(world.extract("1").ids(), "replies:1 tickets:1,3 users:1");
    world.set_up(&policy("['number']")).fails(1, "number");
}
