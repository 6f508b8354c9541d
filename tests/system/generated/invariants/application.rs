//! The SQL of what the application does between events.

use super::judge::Judge;
use super::scenario::{Act, Feature, Place, Subject, home};
use super::schema::Schema;

pub fn sql(act: Act, schema: &Schema, judge: &Judge) -> String {
    match act {
        Act::Delete(subject) => delete(subject, schema, judge, &[]),
        Act::Edit(place, id) => format!("UPDATE {} SET body = 'edited' WHERE id = {id}", place.table()),
        // To the guard, a change of a column that is no link is only an edit.
        Act::Move(Subject::Row(place, _)) if schema.has(Feature::Unlinked(place)) => String::new(),
        Act::Move(Subject::Row(place, id)) => {
            let parents = place.ids().len() as u32 / 2;
            let other = place.parent(place.ids().start + (id % 100 + parents) % (parents * 2));
            let (value, name) = schema.parent_value(place, other);
            let ((column, parent), table) = (Schema::parent_of(place), place.table());
            format!(
                "UPDATE {table} SET {column} = {value}, tag = regexp_replace(tag, '\\^\\w+', '^{name}')
                 WHERE id = {id} AND EXISTS (SELECT FROM {parent} WHERE split_part(tag, ' ', 1) = '{name}')"
            )
        }
        Act::Move(Subject::Account(account)) if !schema.has(Feature::Members) => format!(
            "UPDATE users SET org_id = 3 - org_id, tag = regexp_replace(tag, '\\^\\w+', '^w' || 3 - org_id)
             WHERE number = {account} AND email IS NOT NULL"
        ),
        Act::Move(_) => String::new(),
        Act::Revive(account) => sign_up(account, schema),
        Act::Replace(account) => delete(Subject::Account(account), schema, judge, &[]) + &sign_up(account, schema),
    }
}

/// As a `first` participant, it forgets all that no foreign key reminds it of.
pub fn delete_carelessly(subject: Subject, schema: &Schema, judge: &Judge) -> String {
    let forgotten = if schema.has_foreign_key(Place::Parts) {
        &["assets", "signatures"][..]
    } else {
        &["assets", "signatures", "parts"]
    };
    delete(subject, schema, judge, forgotten)
}

/// Children go first, unless a foreign key takes them. History stays, and so do the owned parents of a single row.
fn delete(subject: Subject, schema: &Schema, judge: &Judge, forgotten: &[&str]) -> String {
    let names = judge.below(&subject.name()).join(",");
    let is_taken = |table: &&str| {
        let place = Place::ALL.into_iter().find(|place| place.table() == *table);
        let cascades = |place| schema.has(Feature::Cascade(place)) && schema.has_foreign_key(place);
        match (place, subject) {
            (Some(place), Subject::Row(own, _)) if place == own => true,
            (Some(place), _) => !cascades(place),
            (None, Subject::Row(..)) => ["bills", "probes", "feed"].contains(table),
            (None, _) => *table != "past",
        }
    };
    let tables = schema.tables.iter().rev().map(|table| table.name).filter(is_taken);
    tables
        .filter(|table| !forgotten.contains(table))
        .map(|table| {
            format!("DELETE FROM {table} WHERE split_part(tag, ' ', 1) = ANY('{{{names}}}');")
        })
        .collect()
}

/// Takes the shell if there is one, and writes a doc.
fn sign_up(account: u32, schema: &Schema) -> String {
    let (id, workspace) = (schema.account_id(account), home(account));
    let (column, value, tag) = match schema.has(Feature::Members) {
        true => ("", String::new(), String::new()),
        false => (", org_id", format!(", {workspace}"), format!("^w{workspace}")),
    };
    format!(
        "INSERT INTO users (id, email, number, tag{column}) VALUES ('{id}', 'back@example.org', {account}, 'a{account}b {tag}'{value})
         ON CONFLICT (id) DO UPDATE SET email = excluded.email, seen = now(), tag = regexp_replace(users.tag, '^\\w+', 'a{account}b');
         INSERT INTO docs (id, user_id, tag) VALUES (150, '{id}', 'r150 ^a{account}b young')"
    )
}
