//! A generated case as SQL, a policy file and events, and both sides' states in one notation.

use std::collections::BTreeSet;

use super::generate::Case;
use super::oracle;
use super::rules::Model;
use super::schema::{
    ACCOUNTS, DEFAULT_SETTING, Event, GRACE, History, Migration, Row, Scope, Table, WORKSPACES,
};
use crate::support::{self, Value, json, with};

pub const IDS_PER_HISTORY: usize = 100;

pub type State = BTreeSet<String>;

pub fn id(history: usize, row: usize) -> usize {
    history * IDS_PER_HISTORY + row
}

pub fn day(day: i64) -> String {
    format!("timestamptz '2020-01-01 00:00Z' + {day} * interval '24 hours'")
}

pub fn tables(case: &Case) -> String {
    let mut sql = String::new();
    for (name, table) in case.tables.iter().enumerate() {
        sql += &format!(
            "CREATE TABLE t{name} (id bigint PRIMARY KEY, clock timestamptz, flag boolean, note text,
                                   created_at timestamptz, kind int, file text, blob bigint, is_odd boolean); CREATE INDEX ON t{name} (file);"
        );
        for (place, link) in table.links.iter().enumerate() {
            let key = link
                .foreign_key
                .map(|action| format!("REFERENCES t{} ON DELETE {action}", link.to));
            sql += &format!(
                "ALTER TABLE t{name} ADD l{place} {} {}; CREATE INDEX ON t{name} (l{place});",
                link.spelling.column_type(),
                key.unwrap_or_default()
            );
        }
    }
    for (history, own) in case.histories.iter().enumerate() {
        for (place, row) in own.rows.iter().enumerate() {
            let note = oracle::note(&case.tables, (history, own), place);
            sql += &insert(case, (history, place), row, &note, 2000);
        }
    }
    sql + "ANALYZE"
}

pub fn insert(
    case: &Case,
    (history, place): (usize, usize),
    row: &Row,
    note: &str,
    created: i32,
) -> String {
    let link = |(index, parent): (usize, &Option<usize>)| {
        let link = &case.tables[row.table].links[index];
        let decoy = case.histories[history].rows.iter().position(|row| row.table == link.to);
        let value = if link.is_typed && row.kind != index { decoy } else { *parent };
        format!(", {}", link.spelling.value(value.map(|row| id(history, row))))
    };
    let (own, clock) = (id(history, place), row.clock.map_or("NULL".to_owned(), day));
    let file = if row.has_file { format!("'{own}'") } else { "NULL".to_owned() };
    let links: String = row.parents.iter().enumerate().map(link).collect();
    let blob = row.blob.map_or("NULL".to_owned(), |blob| id(history, blob).to_string());
    let Row { table, is_flagged, kind, .. } = row;
    format!(
        "INSERT INTO t{table} VALUES ({own}, {clock}, {is_flagged}, '{note}', '{created}-01-01', {kind}, {file}, {blob}, {own} % 2 = 1{links});"
    )
}

/// So many rows that are long due, in each table that can lose them by ranges of pages, that it does. They
/// have negative ids.
pub fn filler(tables: &[Table]) -> String {
    let is_leaf =
        |name: &usize| tables.iter().flat_map(|table| &table.links).all(|link| link.to != *name);
    let fill = |name| {
        format!(
            "INSERT INTO t{name} (id, clock, note) SELECT -n, '2001-01-01', repeat('x', 200) FROM generate_series(1, 1500) n;
             ANALYZE t{name};"
        )
    };
    let names = (0..tables.len()).filter(|name| {
        tables[*name].delete_after.is_some() && tables[*name].anonymize_after.is_none()
    });
    names.filter(is_leaf).map(fill).collect()
}

pub fn migration(tables: &[Table], migration: Migration) -> String {
    let alter = |(name, table): (usize, &Table)| {
        let links = 0..table.links.len();
        let changes: Vec<_> = match migration {
            Migration::DropForeignKeys => links
                .map(|place| format!("DROP CONSTRAINT IF EXISTS t{name}_l{place}_fkey"))
                .collect(),
            Migration::NarrowIds => links
                .filter(|place| !table.links[*place].spelling.is_list())
                .map(|place| format!("ALTER l{place} TYPE int"))
                .chain(["ALTER id TYPE int".to_owned()])
                .collect(),
            Migration::MovePrimaryKeys => vec![format!(
                "DROP CONSTRAINT t{name}_pkey CASCADE, ADD UNIQUE (id), ADD number int GENERATED ALWAYS AS IDENTITY PRIMARY KEY"
            )],
        };
        changes.iter().map(|change| format!("ALTER TABLE t{name} {change};")).collect::<String>()
    };
    tables.iter().enumerate().map(alter).collect()
}

/// With `names_keys`, it leaves nothing to the primary keys.
pub fn policy(tables: &[Table], names_keys: bool) -> String {
    let named = |test: fn(&Table) -> bool| {
        Vec::from_iter(
            (0..tables.len()).filter(|name| test(&tables[*name])).map(|name| format!("t{name}")),
        )
    };
    let mut toml = format!(
        "format = 1
         account = {{ dataset = 't{ACCOUNTS}', grace = '{GRACE}d' }}
         workspace = {{ dataset = 't{WORKSPACES}', grace = '{GRACE}d' }}
         settings.s = {{ default = '{DEFAULT_SETTING}d', min = '10d', max = '90d', shortening_delay = '0d' }}
         brake = {{ accounts_per_day = 1000000, workspaces_per_day = 1000000 }}
         jobs.workspaces = {{ schedule = 'daily', erase = 'workspaces' }}
         jobs.all-else = {{ schedule = 'daily', erase = 'accounts', delete = {:?}, anonymize = {:?} }}\n",
        named(|table| table.delete_after.is_some()),
        named(|table| table.anonymize_after.is_some()),
    );
    for (name, table) in tables.iter().enumerate() {
        toml += &format!("[datasets.t{name}]\nclock = 'clock'\nanonymize.note = 'null'\nlinks = [");
        for (place, link) in table.links.iter().enumerate() {
            let on_delete = format!("{:?}", link.on_delete).to_lowercase();
            let when = if link.is_typed { format!(", when.kind = {place}") } else { String::new() };
            for more in link.spelling.keys() {
                toml += &format!(
                    "{{ column = 'l{place}', to = 't{}', on_delete = '{on_delete}'{when}{more} }},",
                    link.to
                );
            }
        }
        toml.extend(table.has_blobs.then_some(
            "{ column = 'blob', to = 'blobs', on_delete = 'keep', owns_parent = true }",
        ));
        let period = |key, days: Option<i64>| days.map(|days| format!("{key} = '{days}d'"));
        let lines = [
            Some("]".to_owned()),
            table.via.map(|place| format!("workspace_via = 'l{place}'")),
            table
                .by_setting
                .then(|| "delete_after.setting = 's'".to_owned())
                .or(period("delete_after", table.delete_after)),
            period("anonymize_after", table.anonymize_after),
            period("keep_at_least", table.floor),
            table.has_flag.then(|| "hold_flag = 'flag'".to_owned()),
            names_keys.then(|| "key = 'id'".to_owned()),
            table.is_credential.then(|| "revoke = true".to_owned()),
            table.has_files.then(|| "files = ['file']".to_owned()),
            table.immutable.then(|| "immutable = true".to_owned()),
            table.counts_from_year_end.then(|| "counts_from = 'year_end'".to_owned()),
            (name > ACCOUNTS && !table.immutable)
                .then(|| "deletable_by = ['super_admin']".to_owned()),
        ];
        toml.extend(lines.into_iter().flatten().map(|line| line + "\n"));
    }
    toml
}

fn scope(place: usize, history: &History, row: usize) -> Value {
    match history.rows[row].table {
        WORKSPACES => json!({ "workspace_id": id(place, row) }),
        ACCOUNTS => json!({ "account_id": id(place, row) }),
        table => support::rows(&format!("t{table}"), [id(place, row)]),
    }
}

fn at(time: u8, event: Value) -> Value {
    with(event, "time", json!(format!("2019-12-31T23:0{time}:00Z")))
}

pub fn request(place: usize, history: &History, row: usize) -> Value {
    at(0, support::delete_data(support::staff("super_admin"), scope(place, history, row)))
}

pub fn event(place: usize, history: &History, event: &Event) -> Value {
    let is_account = |row: usize| history.rows[row].table == ACCOUNTS;
    let id = |row| id(place, row);
    let narrowed = |Scope { row, narrowed_to }| match narrowed_to {
        Some(table) => with(scope(place, history, row), "dataset", json!(format!("t{table}"))),
        None => scope(place, history, row),
    };
    match *event {
        Event::Request { subject, time } if is_account(subject) => {
            at(time, support::request(id(subject)))
        }
        Event::Request { subject, time } => at(time, support::delete_workspace(id(subject))),
        Event::Cancel { subject, time } if is_account(subject) => {
            at(time, support::cancel(id(subject)))
        }
        Event::Cancel { subject, time } => at(time, support::restore_workspace(id(subject))),
        Event::EraseNow { subject } => at(0, support::emergency(scope(place, history, subject))),
        Event::Hold { id: hold, scope, time } => {
            at(time, support::hold(&id(hold).to_string(), narrowed(scope)))
        }
        Event::Order { id: order, scope, deletes, days, time } => {
            let kind = if deletes { "delete_after" } else { "keep_at_least" };
            at(
                time,
                support::order(
                    &id(order).to_string(),
                    kind,
                    &format!("{days} days"),
                    narrowed(scope),
                ),
            )
        }
        Event::Withdraw { id: order, time } => at(time, support::withdraw(&id(order).to_string())),
        Event::Release { id: hold, time } => at(time, support::release(&id(hold).to_string())),
        Event::Choose { workspace, days, time } => {
            at(time, support::choose(id(workspace) as i64, "s", format!("{days} days")))
        }
    }
}

/// A row is like `104:note:file:blob:102:-`, with its links, and an erased subject like `102:erased`. One whose
/// files are all that a hold keeps counts as erased here.
pub fn state_query(tables: &[Table]) -> String {
    let select = |(name, table): (usize, &Table)| {
        let links = table.links.iter().enumerate().map(|(place, link)| {
            format!(
                ", coalesce(CASE WHEN kind = {place} OR {} THEN {} END, '-')",
                !link.is_typed,
                link.spelling.read(&format!("l{place}"))
            )
        });
        format!(
            "concat_ws(':', id, coalesce(left(note, 4), '-'), coalesce(file, '-'), coalesce(blob::text, '-'){}) FROM t{name} UNION ALL SELECT ",
            links.collect::<String>()
        )
    };
    tables.iter().enumerate().map(select).collect::<String>()
        + "id || ':erased' FROM lapse.subjects WHERE handed_over"
}

pub fn expected(models: &[Model]) -> State {
    let mut state = State::new();
    for (history, model) in models.iter().enumerate() {
        for (&place, row) in &model.rows {
            let name = |row: &Option<usize>| {
                row.map_or(":-".to_owned(), |row| format!(":{}", id(history, row)))
            };
            let (note, file) = (
                if row.is_anonymized { "-" } else { "note" },
                name(&row.has_file.then_some(place)),
            );
            state.insert(format!(
                "{}:{note}{file}{}{}",
                id(history, place),
                name(&row.blob),
                row.parents.iter().map(name).collect::<String>()
            ));
        }
        state
            .extend(model.erased.iter().map(|subject| format!("{}:erased", id(history, *subject))));
    }
    state
}
