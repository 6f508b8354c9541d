//! What `lapse check` can't vouch for, and how it says so.

use crate::support::*;

/// The lines for `[accept]` that `--strict` asks for, without their reasons.
fn open(trial: &Trial) -> String {
    let said = trial.world.lapse(&["check", "--strict", &trial.file()]).errors();
    Vec::from_iter(said.lines().filter_map(|line| line.strip_suffix(" = \"WHY\"")))
        .join(" ")
        .replace('"', "")
}

#[tokio::test]
async fn each_doubt_is_a_warning_that_strict_fails_on_until_it_is_accepted() {
    let own = ["user_id users delete"];
    let clock = |unit| {
        dataset(
            "pings",
            &[],
            &format!("clock = 'sent'\nclock_unit = '{unit}'\ndelete_after = '30d'"),
        )
    };
    let pings = |value| {
        format!(
            "CREATE TABLE pings (sent bigint); INSERT INTO pings VALUES (0), (extract(epoch FROM now()) * {value})"
        )
    };
    for (tables, datasets, expected) in [
        (
            "ALTER TABLE users ADD pass_crypt text, ADD otp_secret text, ADD home_lat float, ADD slug text, ADD search tsvector, ADD \"lastSignInIp\" inet,
                 ADD email_frequency text, ADD password_changed_at timestamptz, ADD plan text, ADD token_count int",
            vec![],
            "shell.users.home_lat shell.users.lastSignInIp shell.users.otp_secret shell.users.pass_crypt shell.users.search shell.users.slug",
        ),
        (&pings(1), vec![clock("milliseconds")], "clock.pings.sent"),
        (&pings(1000), vec![clock("seconds")], "clock.pings.sent"),
        (&pings(1000), vec![clock("milliseconds")], ""),
        ("CREATE TABLE scans (user_id int, content oid)", vec![dataset("scans", &own, "")], "large_object.scans.content"),
    ] {
        let mut trial = Trial::new(&format!("{PEOPLE}{BILLS}{tables}"), "", &[vec![people(), kept_bills()], datasets].concat()).await;
        let plain = trial.world.lapse(&["check", &trial.file()]);
        plain.succeeds();

        assert_eq!(open(&trial), expected);
        for topic in expected.split_whitespace() {
            let name = topic.rsplit('.').next().unwrap();
            assert!(plain.errors().lines().any(|line| line.contains(": warning") && line.contains(name)), "{}", plain.errors());
            trial.world.lapse(&["check", "--strict", &trial.file()]).fails(1, "doesn't accept");
            trial.policy = format!("accept.{topic} = 'looked at'\n{}", trial.policy);
        }
        trial.world.lapse(&["check", "--strict", &trial.file()]).succeeds();
    }
}

#[tokio::test]
async fn one_cause_is_said_once_with_errors_first_and_indexes_last_and_the_grants_work_when_pasted()
{
    let names = ["a", "b", "\"2 Odd\"", "\"user\".c"];
    let create = |name| {
        format!(
            "CREATE TABLE {name} (user_id int, editor_id int); ALTER TABLE {name} ENABLE ROW LEVEL SECURITY;"
        )
    };
    let tables = format!("{PEOPLE} CREATE SCHEMA \"user\"; {}", names.map(create).concat());
    let datasets = (0..).zip(names).map(|(place, name)| {
        dataset(&format!("d{place}"), &["user_id users delete"], &format!("table = '{name}'"))
    });
    let mut trial = Trial::new(&tables, "", &Vec::from_iter(datasets.chain([people()]))).await;
    // Its own role, since BYPASSRLS is for the whole server.
    let (world, role) = (&mut trial.world, format!("Role-{}", uuid::Uuid::now_v7().simple()));
    world.sql(&format!("CREATE ROLE \"{role}\" LOGIN PASSWORD '{}'", world.servers.password)).await;
    world.set(
        "DATABASE_URL",
        world.servers.database_url(&role, world.servers.postgres_port, &world.name),
    );

    let said = trial.world.lapse(&["check", &trial.file()]).fails(1, "error(s)").errors();

    let lines = Vec::from_iter(said.lines().filter(|line| line.contains("policy.toml:")));
    let expected = [
        "error: Lapse's role lacks SELECT, UPDATE, DELETE on: ",
        "error: row-level security",
        "warning: no link reads",
        "have no index",
    ];
    assert!(
        lines.len() == 4 && lines.iter().zip(expected).all(|(line, part)| line.contains(part)),
        "{said}"
    );
    for fix in said.lines().filter_map(|line| line.strip_prefix("  fix: ")).take(2) {
        trial.world.sql(fix).await;
    }
    trial.world.lapse(&["check", &trial.file()]).succeeds();

    trial.world.sql("REVOKE USAGE ON SCHEMA public FROM PUBLIC; REVOKE USAGE ON SCHEMA public FROM \"ROLE\"".replace("ROLE", &role).as_str()).await;
    let said = trial
        .world
        .lapse(&["check", &trial.file()])
        .fails(1, "a schema that it may not use")
        .errors();
    trial.world.sql(said[said.find("GRANT").unwrap()..].lines().next().unwrap()).await;
    trial.world.lapse(&["check", &trial.file()]).succeeds();
}
