mod checks;
mod statements;

use lapse_policy::{Problem, Source};

use crate::Model;
use crate::catalog::{Catalog, Column, ForeignKey, Table};

/// One table a line. The first column is the key; `?` allows NULL, `!` is unique, and `>table` is a
/// bigint with a foreign key.
const TABLES: &str = "
    teams: id bigint, name text
    people: id bigint, team_id >teams, email text!, phone text?, blocked boolean
    tokens: id bigint, person_id >people, expires_at timestamptz
    topics: id bigint, person_id >people, created_at timestamptz, held boolean
    replies: id bigint, topic_id >topics, editor_id >people?, created_at timestamptz
    ratings: id bigint, person_id >people?, remark text?, created_at timestamptz
    bills: id bigint, person_id >people, issued_at timestamptz";

const POLICY: &str = r#"
format = 1
account = { dataset = "people", grace = "30 days", disable = { blocked = true } }
workspace = { dataset = "teams", grace = "30 days" }

[datasets.teams]
anonymize = { name = { value = "Deleted" } }

[datasets.people]
links = [{ column = "team_id", to = "teams", on_delete = "delete" }]
anonymize = { email = { template = "deleted-{random}@invalid" }, phone = "null" }

[datasets.tokens]
links = [{ column = "person_id", to = "people", on_delete = "delete" }]
revoke = true
clock = "expires_at"
delete_after = "0 days"

[datasets.topics]
links = [{ column = "person_id", to = "people", on_delete = "delete" }]
clock = "created_at"
delete_after = "1 year"
hold_flag = "held"

[datasets.replies]
links = [
  { column = "topic_id", to = "topics", on_delete = "delete" },
  { column = "editor_id", to = "people", on_delete = "detach" },
]
clock = "created_at"
keep_at_least = "90 days"

[datasets.ratings]
links = [{ column = "person_id", to = "people", on_delete = "anonymize" }]
anonymize = { remark = "null" }
clock = "created_at"
anonymize_after = "6 months"

[datasets.bills]
links = [{ column = "person_id", to = "people", on_delete = "keep" }]

[jobs.nightly]
schedule = "daily"
anonymize = ["ratings"]
delete = ["tokens", "topics"]
erase = "accounts"
"#;

fn bind(tables: &str, policy: &str) -> Result<Model, Vec<Problem>> {
    let model = Model::bind(&Source::new(policy).parse().unwrap(), &catalog(tables));
    if model.first_fault().is_some() { Err(model.problems) } else { Ok(model) }
}

fn catalog(tables: &str) -> Catalog {
    let lines: Vec<_> = tables.lines().filter_map(|line| line.trim().split_once(": ")).collect();
    let oid = |table: &str| lines.iter().position(|(name, _)| *name == table).unwrap() as u32;
    let mut catalog = Catalog { search_path: vec!["public".into()], ..Catalog::default() };
    for (name, columns) in &lines {
        let mut table = Table {
            oid: oid(name),
            schema: "public".into(),
            name: (*name).into(),
            may_select: true,
            may_update: true,
            may_delete: true,
            may_trigger: true,
            ..Table::default()
        };
        for (column, written) in columns.split(", ").filter_map(|text| text.split_once(' ')) {
            let mut base_type = written.trim_end_matches(['?', '!']);
            if let Some(parent) = base_type.strip_prefix('>') {
                base_type = "bigint";
                catalog.foreign_keys.push(ForeignKey {
                    oid: catalog.foreign_keys.len() as u32,
                    name: format!("{name}_{column}_fkey"),
                    child: table.oid,
                    parent: oid(parent),
                    pairs: vec![(column.into(), "id".into())],
                    is_total: true,
                    ..ForeignKey::default()
                });
            }
            if table.columns.is_empty() {
                table.primary_key.push(column.into());
            }
            if table.columns.is_empty() || written.ends_with('!') {
                table.unique.push(vec![column.into()]);
            }
            let base_type = base_type.replace("timestamptz", "timestamp with time zone");
            table.columns.push(Column {
                name: column.into(),
                declared_type: base_type.clone(),
                base_type,
                not_null: !written.ends_with('?'),
                ..Column::default()
            });
        }
        catalog.tables.push(table);
    }
    catalog
}
