//! What a rollout and a rollback need of the programs.

use std::os::unix::fs::PermissionsExt;

use crate::support::*;

#[tokio::test]
async fn preflight_names_all_that_is_missing_for_just_those_workers_and_changes_nothing() {
    let mut world = World::before_setup(COVIS_TABLES).await;
    let policy = world.file("policy.toml", COVIS_POLICY);
    let preflight = |world: &World, workers: &str| {
        world.call(format!("preflight --policy {policy} {workers}").trim())
    };
    preflight(&world, "").succeeds();
    assert_eq!(world.count("pg_tables WHERE schemaname = 'lapse'").await, 0);

    let no_server = world.proxy_to_broker();
    no_server.cut();
    world.undo_set();
    let port = no_server.port;
    for (variable, value, named) in [
        ("AMQP_URL", world.variable("AMQP_URL").replace("//lapse:", "//nobody:"), "AMQP_URL"),
        ("REDIS_URL", format!("redis://127.0.0.1:{port}"), "the server in REDIS_URL"),
        ("LAPSE_OBJECT_STORE", format!("file://{policy}.absent"), "LAPSE_OBJECT_STORE"),
        (
            "DATABASE_URL",
            world.variable("DATABASE_URL").replace("//lapse:", "//nobody:"),
            "DATABASE_URL",
        ),
    ] {
        world.set(variable, value);
        preflight(&world, "").fails(1, named);
        world.undo_set();
    }
    let needed = ["REDIS_URL", "LAPSE_OBJECT_STORE", "SMTP_URL"];
    needed.iter().for_each(|variable| world.set(variable, ""));
    let failed = preflight(&world, "");
    for variable in needed {
        failed.fails(1, &format!("{variable}: not set"));
    }
    assert!(!preflight(&world, "notifier").fails(1, "SMTP_URL").errors().contains("REDIS_URL"));
    preflight(&world, "holds scheduler").succeeds();
    preflight(&world, "timer").fails(2, "timers");
}

#[tokio::test]
async fn preflight_refuses_a_directory_whose_files_this_user_cannot_remove() {
    let world = World::before_setup(COVIS_TABLES).await;
    world.put_files(["tenants/1/a"]);
    let (policy, lapse) = (world.file("policy.toml", COVIS_POLICY), program_path("lapse"));
    let mut command = vec![lapse.to_str().unwrap(), "preflight", "--policy", &policy];
    // No mode stops root.
    if std::fs::read_to_string("/proc/self/status").unwrap().contains("Uid:\t0\t") {
        command
            .splice(..0, ["/usr/bin/setpriv", "--bounding-set=-dac_override", "--inh-caps=-all"]);
    }
    let with_mode = |mode| {
        let folder = world.objects().join("tenants/1");
        std::fs::set_permissions(folder, std::fs::Permissions::from_mode(mode)).unwrap();
        world.run(command[0], &command[1..])
    };
    with_mode(0o555).fails(1, "this user can't remove its files");
    with_mode(0o755).succeeds();
}

#[tokio::test]
async fn deletion_waits_while_the_policy_in_force_is_not_the_workers_file() {
    let tables = format!(
        "{ORGS_AND_USERS} CREATE TABLE logs (id int PRIMARY KEY, at timestamptz);
         INSERT INTO logs SELECT days, now() - days * interval '1 day' FROM unnest('{{1,100}}'::int[]) days"
    );
    let policy = |period: &str| {
        let logs = dataset("logs", &[], &format!("clock = 'at'\ndelete_after = '{period}'"));
        small_policy("ignore.orgs = 'unused'", &[plain("users"), logs])
    };
    let mut world = World::before_setup(&tables).await;
    world.set_up_as_written(&policy("90 days")).succeeds();
    let file = world.file("deployed.toml", policy("90 days"));
    world.set("LAPSE_POLICY_FILE", &file);
    let _workers = world.start_all();
    // An upgrade's hook has run, and the rollback has run none.
    world.set_up(&policy("12 hours")).succeeds();

    world.publish(&timer("purge")).await;
    world.problem("the one in LAPSE_POLICY_FILE").await;
    world.deliver(&hold("case", json!({ "account_id": 2 }))).await;
    assert_eq!(world.ids("logs").await, "1 100");

    // A file that has gone is no policy either.
    std::fs::remove_file(&file).unwrap();
    world.set_up_as_written(&policy("90 days")).succeeds();
    let turn = world.list("turn FROM lapse.runs WHERE work ? 'job'").await;
    world
        .until(&format!("turn > {turn} AND state = 'waiting' FROM lapse.runs WHERE work ? 'job'"))
        .await;
    assert_eq!(world.ids("logs").await, "1 100");

    world.file("deployed.toml", format!("\u{feff}{}", policy("90 days")));
    world.expect("job.completed", json!({ "deleted": 1 })).await;
    assert_eq!(world.ids("logs").await, "1");
}

#[tokio::test]
async fn going_back_to_an_earlier_policy_is_not_refused_for_warnings_that_have_come_since() {
    let policy = |keys| small_policy(keys, &[plain("orgs"), plain("users")]);
    let world = World::before_setup(ORGS_AND_USERS).await;
    world.set_up_as_written(&policy("")).succeeds();
    world.sql("ALTER TABLE orgs ADD user_id int").await;
    world.set_up(&policy("# The upgrade's.")).succeeds();

    world.set_up_as_written(&policy("# Never in force.")).fails(1, "doesn't accept");
    assert_mentions(world.set_up_as_written(&policy("")).succeeds(), "version 3 is in force");
    world.problem("orgs.user_id").await;
}
