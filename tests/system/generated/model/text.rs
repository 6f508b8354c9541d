//! A generated case as SQL, a policy file and events, and both sides' states in one notation.

use std::collections::BTreeSet;

use super::generate::Case;
use super::rules::{ACCOUNTS, DEFAULT_SETTING, Event, GRACE, History, Model, Table, WORKSPACES};
use crate::support::{self, Value, json, with};

pub const IDS_PER_HISTORY: usize = 100;

pub type State = BTreeSet<String>;

fn id(history: usize, row: usize) -> usize {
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
                                   created_at timestamptz);"
        );
        for (place, link) in table.links.iter().enumerate() {
            let key = link
                .foreign_key
                .map(|action| format!("REFERENCES t{} ON DELETE {action}", link.to));
            sql += &format!(
                "ALTER TABLE t{name} ADD l{place} bigint {}; CREATE INDEX ON t{name} (l{place});",
                key.unwrap_or_default()
            );
        }
    }
    for (history, History { rows, .. }) in case.histories.iter().enumerate() {
        for (place, row) in rows.iter().enumerate() {
            let link = |parent: &Option<usize>| {
                parent.map_or(", NULL".to_owned(), |row| format!(", {}", id(history, row)))
            };
            sql += &format!(
                "INSERT INTO t{} VALUES ({}, {}, {}, 'note', '2000-01-01'{});",
                row.table,
                id(history, place),
                row.clock.map_or("NULL".to_owned(), day),
                row.is_flagged,
                row.parents.iter().map(link).collect::<String>(),
            );
        }
    }
    sql + "ANALYZE"
}

pub fn policy(tables: &[Table]) -> String {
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
         jobs.workspaces = {{ schedule = 'daily', erase = 'workspaces' }}
         jobs.all-else = {{ schedule = 'daily', erase = 'accounts', delete = {:?}, anonymize = {:?} }}\n",
        named(|table| table.delete_after.is_some()),
        named(|table| table.anonymize_after.is_some()),
    );
    for (name, table) in tables.iter().enumerate() {
        toml += &format!("[datasets.t{name}]\nclock = 'clock'\nanonymize.note = 'null'\nlinks = [");
        for (place, link) in table.links.iter().enumerate() {
            let on_delete = format!("{:?}", link.on_delete).to_lowercase();
            toml += &format!(
                "{{ column = 'l{place}', to = 't{}', on_delete = '{on_delete}' }},",
                link.to
            );
        }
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
            table.immutable.then(|| "immutable = true".to_owned()),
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
        Event::Hold { id: hold, row, narrowed_to, time } => {
            let mut scope = scope(place, history, row);
            if let Some(table) = narrowed_to {
                scope["dataset"] = json!(format!("t{table}"));
            }
            at(time, support::hold(&id(hold).to_string(), scope))
        }
        Event::Release { id: hold, time } => at(time, support::release(&id(hold).to_string())),
        Event::Choose { workspace, days, time } => {
            at(time, support::choose(id(workspace) as i64, "s", format!("{days} days")))
        }
    }
}

/// A row is like `104:note:102:-`, with its links, and an erased subject like `102:erased`.
pub fn state_query(tables: &[Table]) -> String {
    let select = |(name, table): (usize, &Table)| {
        let links = (0..table.links.len()).map(|place| format!(", coalesce(l{place}::text, '-')"));
        format!(
            "concat_ws(':', id, coalesce(note, '-'){}) FROM t{name} UNION ALL SELECT ",
            links.collect::<String>()
        )
    };
    tables.iter().enumerate().map(select).collect::<String>()
        + "id || ':erased' FROM lapse.subjects WHERE state = 'erased'"
}

pub fn expected(models: &[Model]) -> State {
    let mut state = State::new();
    for (history, model) in models.iter().enumerate() {
        for (&place, row) in &model.rows {
            let link = |parent: &Option<usize>| {
                parent.map_or(":-".to_owned(), |row| format!(":{}", id(history, row)))
            };
            let (note, links) =
                (if row.is_anonymized { "-" } else { "note" }, row.parents.iter().map(link));
            state.insert(format!("{}:{note}{}", id(history, place), links.collect::<String>()));
        }
        let erased = model.erasures.iter().filter(|(_, has_ended)| **has_ended);
        state.extend(erased.map(|(subject, _)| format!("{}:erased", id(history, *subject))));
    }
    state
}
