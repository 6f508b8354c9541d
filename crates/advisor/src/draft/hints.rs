//! The keys that the schema suggests, and that only a person can confirm. They are written as comments.

use lapse_planner::catalog::{Column, Kind, Table};
use lapse_planner::sql::ident;
use lapse_policy::quoting::{key, quoted};
use lapse_policy::{OnDelete, printable};

use super::proposal::{Doubt, Draft};
use crate::guesses::{Personal, ends_in, has_records, mentions};

pub(super) fn comment(text: &str) -> String {
    format!("# {}\n", printable(text))
}

impl Draft<'_> {
    pub(super) fn object_urls(&self) -> String {
        let mut files = self.tables.iter().flat_map(|table| files(table));
        let has_urls =
            files.any(|column| ends_in(&column.name, "url uri avatar image picture photo"));
        String::from_iter(has_urls.then(|| {
            comment(
                "object_urls = [\"https://cdn.example.org/\"]  # where your own files are served",
            )
        }))
    }

    /// For a table that joins accounts and workspaces, and has a role.
    pub(super) fn members(&self) -> String {
        let joins = |place: &usize| {
            let has_link = |root| {
                self.links[*place].iter().any(|link| link.parent == root && link.on_delete.owns())
            };
            self.workspace.is_some()
                && self.roots().all(has_link)
                && self.tables[*place].columns.iter().any(is_role)
        };
        let is_named =
            |place: &usize| ends_in(&self.tables[*place].name, "member membership seat user");
        let Some(place) = (0..self.tables.len()).filter(is_named).find(joins) else {
            return String::new();
        };
        let mut text = "\n".to_owned() + &comment("[members]");
        text += &comment(&format!("dataset = {}", quoted(&self.names[place])));
        if let Some(role) = self.tables[place].columns.iter().find(|column| is_role(column)) {
            let test = if role.kind() == Kind::Boolean { "" } else { " = 'admin'" };
            text += &comment(&format!("admin_if = {}", quoted(&(ident(&role.name) + test))));
        }
        text + &comment("last_admin = \"refuse\"  # keeps a workspace from losing its last admin")
    }

    pub(super) fn hints(&self, place: usize) -> String {
        let table = self.tables[place];
        let mut text = self.two_fates(place) + &objects(table);
        if let Some(clock) =
            Some(clock(table)).filter(|clock| !clock.is_empty() && !self.is_root(place))
        {
            text += &clock;
            text.extend(has_records(table).then(|| comment("counts_from = \"year_end\"  # if its periods start when the year ends, as in tax law")));
        }
        text
    }

    fn two_fates(&self, place: usize) -> String {
        let is_open = |doubt| matches!(doubt, Some(Doubt::Optional | Doubt::Needed));
        let link = self.links[place].iter().find(|link| {
            link.parent == self.account.table
                && link.on_delete != OnDelete::Delete
                && is_open(link.doubt)
        });
        let mut flags =
            self.tables[place].columns.iter().filter(|column| column.kind() == Kind::Boolean);
        let hint = link.zip(flags.find(|column| mentions(&column.name, "private personal public shared"))).map(|(link, flag)| {
            let (is_own, name) = (mentions(&flag.name, "private personal"), key(&flag.name));
            comment(&format!(
                "{} may need two links: when = {{ {name} = {is_own} }} with \"delete\", and when = {{ {name} = {} }} with \"detach\"",
                link.columns.join("+"), !is_own
            ))
        });
        hint.unwrap_or_default()
    }
}

fn is_role(column: &Column) -> bool {
    match column.kind() {
        Kind::Boolean => ends_in(&column.name, "admin owner"),
        _ => ends_in(&column.name, "role"),
    }
}

/// The columns that look like object keys, or URLs of files.
fn files(table: &Table) -> impl Iterator<Item = &Column> {
    const FILES: &str =
        "blob file upload attachment avatar image picture photo thumbnail object storage s3";
    table.columns.iter().filter(|column| {
        let is_place = ends_in(&column.name, "key path url")
            && (mentions(&column.name, FILES) || ends_in(&table.name, FILES));
        (column.kind().is_text() || column.is_text_array())
            && (is_place || ends_in(&column.name, "file avatar image picture photo"))
            && !mentions(&column.name, "remote external")
    })
}

/// The `files` and `folders` lines. Only large objects are not commented out: they need no store, and no other row's
/// can be mistaken for them.
fn objects(table: &Table) -> String {
    let list = |columns: &[&Column]| {
        let names = Vec::from_iter(columns.iter().map(|column| quoted(&column.name)));
        format!("files = [{}]", names.join(", "))
    };
    let large = Vec::from_iter(table.columns.iter().filter(|column| {
        column.is_large_object() && !mentions(&column.name, "rel relid table type")
    }));
    let keys = Vec::from_iter(files(table));
    let mut text =
        String::from_iter((!large.is_empty()).then(|| list(&large) + "  # large objects\n"));
    if !keys.is_empty() {
        text +=
            &comment(&(list(&[large, keys].concat()) + "  # if these name objects in your store"));
    }
    let has_previews = table.columns.iter().any(|column| {
        column.kind() == Kind::Boolean && mentions(&column.name, "preview thumbnail")
    });
    text.extend(match ends_in(&table.name, "storageblob") && table.column("key").is_some() {
        true => Some(comment("folders = [\"variants/{key}/\"]")),
        false => has_previews
            .then(|| comment("folders = [\"previews/{id}/\"]  # if files are named after the row")),
    });
    text
}

fn clock(table: &Table) -> String {
    let is_epoch = |column: &Column| {
        matches!(column.kind(), Kind::Integer { bits: 32.. })
            && mentions(&column.name, "at ts timestamp epoch")
    };
    let is_clock = |column: &&Column| {
        let is_time = column.kind().is_time();
        (is_time || is_epoch(column)) && Personal::of(column, false).is_none()
    };
    let best = table.columns.iter().filter(is_clock).min_by_key(|column| {
        (
            !mentions(&column.name, "expire expiry"),
            !mentions(&column.name, "created inserted"),
            mentions(&column.name, "update updated modified"),
        )
    });
    let Some(best) = best else { return String::new() };
    let unit = is_epoch(best).then(|| comment("clock_unit = \"seconds\"  # or \"milliseconds\""));
    comment(&format!("clock = {}", quoted(&best.name)))
        + &unit.unwrap_or_default()
        + &comment("delete_after = \"12 months\"")
}
