//! Follows the guides: runs each of their blocks, and expects what they show.

use super::*;

/// Each with its language.
fn blocks(page: &str) -> impl Iterator<Item = (&str, &str)> {
    page.split("```").skip(1).step_by(2).map(|block| block.split_once('\n').unwrap())
}

fn shell(world: &World, script: &str) -> String {
    let (programs, folder) = (program_path(""), world.objects().join(".."));
    world
        .run(
            "/bin/sh",
            &[
                "-ec",
                &format!(
                    "PATH={}:/usr/bin:/bin; cd {}\n{script}",
                    programs.display(),
                    folder.display()
                ),
            ],
        )
        .succeeds()
}

/// A comment below a query is its result.
async fn run_sql(world: &World, block: &str) {
    if !block.starts_with("SELECT") {
        return world.sql(block).await;
    }
    for [query, result] in Vec::from_iter(block.lines()).as_chunks::<2>().0 {
        let (columns, rest) = query["SELECT ".len()..query.len() - 1].split_once(" FROM ").unwrap();
        let texts =
            Vec::from_iter(columns.split(", ").map(|column| format!("{column}::text"))).join(", ");
        let mut tx = world.database.begin().await.unwrap();
        sqlx::raw_sql("SET LOCAL ROLE application; SET LOCAL TimeZone = 'UTC'")
            .execute(&mut *tx)
            .await
            .unwrap();
        let sql = format!("SELECT concat_ws(' | ', '--', {texts}) FROM {rest}");
        let found: String =
            sqlx::query_scalar(sqlx::AssertSqlSafe(sql)).fetch_one(&mut *tx).await.unwrap();
        assert_eq!(found.replacen(" |", "", 1), *result, "{query}");
    }
}

#[tokio::test]
async fn the_developers_guide_is_true() {
    let mut blocks = blocks(include_str!("../../../docs/integrating.md"));
    let world = World::before_setup(blocks.next().unwrap().1).await;
    let (mut workers, mut request_id, mut heard) = (None, json!("REQUEST"), 0);
    for (language, block) in blocks {
        match language {
            "toml" => drop(world.file("policy.toml", block)),
            "sql" => run_sql(&world, block).await,
            "sh" => {
                shell(&world, block);
                workers.get_or_insert_with(|| world.start_all());
            }
            _ if block.contains("specversion") => {
                let event: Value =
                    serde_json::from_str(&block.replace("\"REQUEST\"", &request_id.to_string()))
                        .unwrap();
                world.stop_clock_at(event["time"].as_str().unwrap()).await;
                world.publish(&event).await;
            }
            _ => {
                for mut event in
                    block.lines().map(|line| serde_json::from_str::<Value>(line).unwrap())
                {
                    event["data"].as_object_mut().unwrap().remove("request_id");
                    request_id = world
                        .expect(event["type"].as_str().unwrap(), event["data"].clone())
                        .await["request_id"]
                        .take();
                    heard += 1;
                }
            }
        }
    }
    assert_eq!((world.ids("users WHERE NOT is_disabled").await, heard), ("7".into(), 11));
}

#[tokio::test]
async fn legals_guide_is_true_and_has_no_code() {
    let page = include_str!("../../../docs/legal.md");
    for word in ["Rust", "SQL", "AMQP", "RabbitMQ", "JSON", "cargo", "SELECT"] {
        assert!(!page.contains(word), "{word}");
    }
    let mut world = World::covis().await;
    let key = world.sign_receipts();
    std::fs::copy(format!("{key}.pub"), world.file("signing.pub", "")).unwrap();
    let _workers = world.start_all();
    world.erase_now(2).await;
    let mut said = String::new();
    for (language, block) in blocks(page) {
        match language {
            "sh" => said = shell(&world, block),
            _ => assert_mentions(&said, block.trim()),
        }
    }
    for (scope, id) in page
        .lines()
        .filter_map(|line| line.strip_suffix("` |")?.split_once("| `"))
        .map(|(_, scope)| scope)
        .zip(1..)
    {
        assert!(
            !shell(
                &world,
                &format!("lapse hold apply h{id} {scope} --reason r --actor l1 --role legal")
            )
            .contains("Warning"),
            "{scope}"
        );
    }
    assert_eq!(world.count("lapse.holds").await, 4);
}
