//! The keys that the schema suggests. Those that only a person can confirm are written as comments.

use lapse_planner::catalog::{Column, Kind, Table};
use lapse_planner::sql::ident;
use lapse_policy::printable;
use lapse_policy::quoting::{key, quoted};

use super::proposal::{Doubt, Drafter, Link};
use crate::guesses::{
    Personal, ends_in, has_records, hold_flag, looks_confidential, mentions, object_keys,
};

pub(super) fn comment(text: &str) -> String {
    format!("# {}\n", printable(text))
}

impl Drafter<'_> {
    pub(super) fn object_urls(&self) -> Option<String> {
        let hint =
            "object_urls = [\"https://cdn.example.org/\"]  # where your own files are served";
        let is_url = |column: &Column| ends_in(&column.name, "url uri avatar image picture photo");
        self.tables.iter().flat_map(|table| object_keys(table)).any(is_url).then(|| comment(hint))
    }

    pub(super) fn time_zone(&self) -> Option<String> {
        let zone = quoted(self.catalog.time_zone.as_ref()?);
        Some(comment(&format!(
            "time_zone = {zone}  # or \"UTC\": the zone of the times that name none"
        )))
    }

    /// For a table that joins accounts and workspaces, and has a role.
    pub(super) fn members(&self) -> Option<String> {
        self.workspace?;
        let role_in = |place: usize| {
            let table = self.tables[place];
            let owning = self.links[place].iter().filter(|link| link.on_delete.owns());
            let joins = self.roots().all(|root| owning.clone().any(|link| link.parent == root));
            let role = table.columns.iter().find(|column| is_role(column))?;
            (joins && ends_in(&table.name, "member membership seat user")).then_some((place, role))
        };
        let (place, role) = (0..self.tables.len()).find_map(role_in)?;
        let test = if role.kind() == Kind::Boolean { "" } else { " = 'admin'" };
        let mut text = "\n".to_owned() + &comment("[members]");
        text += &comment(&format!("dataset = {}", quoted(&self.names[place])));
        text += &comment(&format!("admin_if = {}", quoted(&(ident(&role.name) + test))));
        text += &comment("last_admin = \"refuse\"  # keeps a workspace from losing its last admin");
        Some(text)
    }

    pub(super) fn hints(&self, place: usize) -> String {
        let table = self.tables[place];
        let mut text = self.two_fates(place).unwrap_or_default() + &objects(table);
        text.extend(hold_flag(table).map(|flag| {
            let line = format!("hold_flag = {}", quoted(&flag.name));
            if table.legal_hold_flag().is_some() { line + "\n" } else { comment(&line) }
        }));
        if !self.is_root(place) {
            let confidential =
                "confidential = true  # the person concerned is never told of these\n";
            text.extend(looks_confidential(&table.name).then_some(confidential));
            text.extend(period(table));
        }
        text
    }

    /// Suggests two links in place of one, where a flag says whether a row is private.
    fn two_fates(&self, place: usize) -> Option<String> {
        let is_open = |link: &&Link| matches!(link.doubt, Some(Doubt::Optional | Doubt::Needed));
        let mut open = self.links[place].iter().filter(is_open);
        let link = open.find(|link| link.parent == self.account.table && !link.deletes())?;
        let flag = flag(self.tables[place], "private personal public shared")?;
        let is_own = mentions(&flag.name, "private personal");
        let when = |value: bool| format!("when = {{ {} = {value} }}", key(&flag.name));
        let links =
            format!("{} with \"delete\", and {} with \"detach\"", when(is_own), when(!is_own));
        Some(comment(&format!("{} may need two links: {links}", link.columns.join("+"))))
    }
}

/// The first boolean column whose name mentions a word of the list.
fn flag<'t>(table: &'t Table, list: &str) -> Option<&'t Column> {
    table.columns.iter().find(|own| own.kind() == Kind::Boolean && mentions(&own.name, list))
}

fn is_role(column: &Column) -> bool {
    match column.kind() {
        Kind::Boolean => ends_in(&column.name, "admin owner"),
        _ => ends_in(&column.name, "role"),
    }
}

/// The columns that look like keys, and not like URLs, which may lead to anybody's server.
pub(super) fn stored_keys(table: &Table) -> impl Iterator<Item = &Column> {
    object_keys(table).filter(|column| ends_in(&column.name, "key path file"))
}

/// The `files` and `folders` lines.
fn objects(table: &Table) -> String {
    let list = |columns: &[&Column]| {
        let names = Vec::from_iter(columns.iter().map(|column| quoted(&column.name)));
        format!("files = [{}]", names.join(", "))
    };
    let large = Vec::from_iter(table.columns.iter().filter(|column| {
        column.is_large_object() && !mentions(&column.name, "rel relid table type")
    }));
    let sure = Vec::from_iter(large.iter().copied().chain(stored_keys(table)));
    let all = Vec::from_iter(large.iter().copied().chain(object_keys(table)));
    let mut text = String::from_iter((!sure.is_empty()).then(|| list(&sure) + "\n"));
    if all.len() > sure.len() {
        text += &comment(&(list(&all) + "  # if these name objects in your store"));
    }
    if ends_in(&table.name, "storageblob") && table.column("key").is_some() {
        text += &comment("folders = [\"variants/{key}/\"]");
    } else if flag(table, "preview thumbnail").is_some() {
        text += &comment("folders = [\"previews/{id}/\"]  # if files are named after the row");
    }
    text
}

/// The lines for a clock and a period, if the table has a column that could be its clock.
fn period(table: &Table) -> Option<String> {
    let is_epoch = |column: &Column| {
        matches!(column.kind(), Kind::Integer { bits: 32.. })
            && mentions(&column.name, "at ts timestamp epoch")
    };
    let is_clock = |column: &&Column| {
        (column.kind().is_time() || is_epoch(column)) && Personal::of(column, false).is_none()
    };
    let best = table.columns.iter().filter(is_clock).min_by_key(|column| {
        (
            !mentions(&column.name, "expire expiry"),
            !mentions(&column.name, "created inserted"),
            mentions(&column.name, "update updated modified"),
        )
    })?;
    let mut text = comment(&format!("clock = {}", quoted(&best.name)));
    text.extend(is_epoch(best).then(|| comment("clock_unit = \"seconds\"  # or \"milliseconds\"")));
    text += &comment("delete_after = \"12 months\"");
    let year_end =
        "counts_from = \"year_end\"  # if its periods start when the year ends, as in tax law";
    text.extend(has_records(table).then(|| comment(year_end)));
    Some(text)
}
