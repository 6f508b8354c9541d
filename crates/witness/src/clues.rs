//! Looks at one row that has a value, for something that a link could go by.

use lapse_advisor::guesses::{Role, names_a_person, type_beside};
use lapse_ledger::{Result, Tx};
use lapse_planner::catalog::Table;
use lapse_planner::sql::{ROW, Statement};
use lapse_planner::statements::is_listed;
use lapse_policy::{Columns, Constant, Expected, Link, OnDelete};
use lapse_rulebook::Values;
use serde_json::Value;

use crate::erasure::Erasure;
use crate::search::{Hit, Needles, Place};
use crate::sources::Origin;

/// One value that was found, with whose it is.
#[derive(Clone, Copy)]
pub struct Sighting<'a> {
    pub place: &'a Place,
    pub hit: &'a Hit,
    pub needles: &'a Needles,
    pub subject_id: &'a str,
    /// Each of the subject's values as a needle, with where it had that.
    pub origins: &'a [(usize, &'a Origin)],
}

impl Erasure<'_> {
    /// A link that would find the row: by the subject's id if the row has that, or else by its address.
    pub(crate) async fn clue(
        self,
        tx: &mut Tx,
        sighting: Sighting<'_>,
        table: &Table,
    ) -> Result<Option<Link>> {
        let query =
            format!("SELECT to_jsonb({ROW}.*) FROM {} {ROW} WHERE {}", table.sql(), is_listed(ROW));
        let (query, values) = (
            Statement::new(query),
            Values::default().of_batch(std::slice::from_ref(&sighting.hit.row)),
        );
        // Some JSON that a table takes can't be read as `jsonb`.
        let row = tx.in_savepoint(async |tx| values.column::<Value>(tx, &query).await).await?;
        let Some(row) = row.unwrap_or_default().pop() else { return Ok(None) };
        let mut leaves = Vec::new();
        for column in table.columns.iter().filter(|column| column.element().is_none()) {
            gather(&row[&column.name], vec![column.name.clone()], &mut leaves);
        }
        // A key in JSON may itself be personal, and must not appear in a fix.
        leaves.retain(|(path, _)| path[1..].iter().all(|step| is_plain(step, sighting.needles)));
        Ok(self.by_id(sighting, table, &leaves).or_else(|| self.by_contact(sighting, &leaves)))
    }

    fn by_id(self, sighting: Sighting, table: &Table, leaves: &[Leaf]) -> Option<Link> {
        let Sighting { needles, hit, subject_id, .. } = sighting;
        let top = &self.model[self.plan.deletion.top].table;
        leaves.iter().filter(|(_, text)| text == subject_id).find_map(|(path, _)| {
            let (name, above) = path.split_last()?;
            let kind = type_beside(table, name).filter(|_| above.is_empty());
            let kind =
                kind.and_then(|kind| leaves.iter().find(|(other, _)| *other == [&*kind.name]));
            if let Some((other, text)) = kind {
                let when = [(other.concat(), Expected::Value(Constant::Text(text.clone())))].into();
                let is_a_name = text.split([':', '\\', '.']).all(|word| is_plain(word, needles));
                return is_a_name.then(|| Link { when, ..self.link_at(path) });
            }
            // A copy of the subject's own row has its id beside the value.
            let is_beside = |(other, text): &Leaf| {
                other.starts_with(above)
                    && other.len() == path.len()
                    && needles.is(hit.needle, text)
            };
            let is_its_own = name == "id"
                && (leaves.iter().any(is_beside)
                    || above.last().is_some_and(|whole| Role::of(whole, top).owns()));
            let names_owner = names_a_person(name, top) && Role::of(name, top).owns();
            (!above.is_empty() && (is_its_own || names_owner)).then(|| self.link_at(path))
        })
    }

    /// A link by name would take a namesake's rows, so only an address or a number will do.
    fn by_contact(
        self,
        Sighting { needles, origins, .. }: Sighting,
        leaves: &[Leaf],
    ) -> Option<Link> {
        let fits = |origin: &Origin| {
            origin.is_contact && origin.is_whole && origin.dataset == self.plan.top()
        };
        let origins = origins.iter().filter(|(_, origin)| fits(origin));
        let found = origins.filter_map(|(needle, origin)| {
            Some((origin, leaves.iter().find(|(_, text)| needles.is(*needle, text))?))
        });
        // The shortest name wins, so that `email` comes before `unconfirmed_email`.
        let (origin, (path, _)) = found.min_by_key(|(origin, _)| origin.column.len())?;
        // Most addresses in a table are those of people with no account.
        Some(Link {
            references: Some(Columns(vec![origin.column.clone()])),
            ignore_case: true,
            optional: true,
            ..self.link_at(path)
        })
    }

    fn link_at(self, path: &[String]) -> Link {
        let link = Link::plain(path[..1].to_vec(), self.plan.top(), OnDelete::Delete);
        Link { path: (path.len() > 1).then(|| path[1..].join(".")), ..link }
    }
}

/// A column and a path in its JSON, with the text there.
type Leaf = (Vec<String>, String);

fn gather(value: &Value, path: Vec<String>, leaves: &mut Vec<Leaf>) {
    let mut within = |step: String, inner| gather(inner, [&path[..], &[step]].concat(), leaves);
    match value {
        Value::Array(items) => {
            items.iter().enumerate().for_each(|(index, item)| within(index.to_string(), item))
        }
        Value::Object(fields) => fields.iter().for_each(|(key, inner)| within(key.clone(), inner)),
        Value::String(text) => leaves.push((path, text.clone())),
        Value::Number(number) => leaves.push((path, number.to_string())),
        _ => {}
    }
}

fn is_plain(word: &str, needles: &Needles) -> bool {
    word.len() <= 40
        && word.chars().all(|c| c.is_ascii_alphanumeric() || c == '_')
        && !needles.are_in(word)
}
