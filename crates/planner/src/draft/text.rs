//! Writes the draft as TOML.

use lapse_policy::{OnDelete, printable};

use super::proposal::{Draft, Link, Root, id_column};
use crate::schema::guesses::{BOOKKEEPING, CREDENTIALS, Personal, mentions, words};
use crate::schema::{Column, Kind, Table};

const PREAMBLE: &str = r#"# A draft policy. Read every line that says "guess": a wrong `delete` can't be undone.
# It has no job and grants no erasure, so as it stands Lapse deletes nothing.
format = 1
"#;

const ENDING: &str = r#"
# Give these to "super_admin" and "company_admin" once the links are right.
[rights]
regulatory_erasure = []
emergency_deletion = []
override_retention = []
remove_members = []

# Try a job with `lapse plan job NAME --policy FILE` before you store it.
# [jobs.erase-accounts]
# schedule = "daily"
# erase = "accounts"

# For the datasets that you give a `clock` and a `delete_after`.
# [jobs.purge]
# schedule = "daily"
# delete = []
"#;

/// JSON's escapes are TOML's too.
fn quoted(text: &str) -> String {
    serde_json::json!(text).to_string().replace('\u{7f}', "\\u007f")
}

fn key(name: &str) -> String {
    let is_bare = !name.is_empty() && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_');
    if is_bare { name.to_owned() } else { quoted(name) }
}

fn columns(names: &[String]) -> String {
    match names {
        [name] => quoted(name),
        _ => format!("[{}]", names.iter().map(|name| quoted(name)).collect::<Vec<_>>().join(", ")),
    }
}

fn comment(text: &str) -> String {
    format!("# {}\n", printable(text))
}

impl Draft<'_> {
    pub(super) fn text(&self) -> String {
        let mut is_linked: Vec<_> = self.links.iter().map(|links| !links.is_empty()).collect();
        self.links.iter().flatten().for_each(|link| is_linked[link.parent] = true);
        let is_ignored = |place: &usize| {
            !is_linked[*place]
                && !self.is_root(*place)
                && mentions(&self.tables[*place].name, BOOKKEEPING)
        };
        let (ignored, datasets): (Vec<_>, Vec<_>) = (0..self.tables.len()).partition(is_ignored);

        let mut text = PREAMBLE.to_owned();
        if !ignored.is_empty() {
            text += "\n[ignore]\n";
            text.extend(ignored.iter().map(|place| {
                format!("{} = \"migrations\"  # guess\n", quoted(&self.tables[*place].label()))
            }));
        }
        for (kind, root) in [("account", Some(self.account)), ("workspace", self.workspace)] {
            let Some(Root { table, is_guess }) = root else { continue };
            let mark = if is_guess {
                format!("  # guess: name another with --{kind}")
            } else {
                String::new()
            };
            text += &format!(
                "\n[{kind}]\ndataset = {}{mark}\ngrace = \"30 days\"  # guess\n",
                quoted(&self.names[table])
            );
            text += &comment("disable = { COLUMN = true }  # what ends access during the grace");
        }
        text += ENDING;
        let ties = self.ties();
        for place in datasets {
            text += &self.dataset(place, ties.get(&place).copied());
        }
        text
    }

    fn is_root(&self, place: usize) -> bool {
        self.roots().any(|root| root == place)
    }

    fn dataset(&self, place: usize, tie: Option<&[String]>) -> String {
        let (table, name, links) = (self.tables[place], &self.names[place], &self.links[place]);
        let mut text = format!("\n[datasets.{}]\n", key(name));
        if self.catalog.table(name).is_none_or(|found| found.oid != table.oid) {
            text += &format!("table = {}\n", quoted(&table.label()));
        }
        let is_named = self.is_root(place)
            || self.links.iter().flatten().any(|link| link.parent == place && link.is_proposed);
        if let Some(id) =
            id_column(table).filter(|id| is_named && table.primary_key != [(*id).clone()])
        {
            text += &format!("key = {}  # guess\n", quoted(id));
        }
        let lines: String =
            links.iter().map(|link| self.link(link)).chain(self.possible_links(place)).collect();
        if !lines.is_empty() {
            text += &format!("links = [\n{lines}]\n");
        }
        text.extend(tie.map(|via| format!("workspace_via = {}  # guess\n", columns(via))));
        if mentions(&table.name, CREDENTIALS)
            && links.iter().any(|link| link.on_delete == OnDelete::Delete)
        {
            text += &comment(
                "revoke = true  # guess: credentials, to go as soon as a deletion is asked for",
            );
        }
        if !self.is_root(place) {
            text += &clocks(table);
        }
        text + &self.personal_columns(place)
    }

    fn link(&self, link: &Link) -> String {
        let action = format!("{:?}", link.on_delete).to_lowercase();
        let origin = link.is_proposed.then_some("no foreign key, only the name");
        let remarks: Vec<_> = origin.into_iter().chain(link.reason).collect();
        let mark =
            if remarks.is_empty() { "" } else { "  # guess: " }.to_owned() + &remarks.join("; ");
        let (columns, to) = (columns(&link.columns), quoted(&self.names[link.parent]));
        format!("  {{ column = {columns}, to = {to}, on_delete = \"{action}\" }},{mark}\n")
    }

    /// Links that only a person can fill in, as comments.
    fn possible_links(&self, place: usize) -> Vec<String> {
        let (table, accounts) = (self.tables[place], self.tables[self.account.table]);
        let to = quoted(&self.names[self.account.table]);
        let line = |column: &str, rest: &str, why: &str| {
            let link =
                format!("column = {}, to = {to}, {rest}, on_delete = \"delete\"", quoted(column));
            format!("  {}", comment(&format!("{{ {link} }},  # guess: {why}")))
        };
        let is_address =
            |column: &&Column| Personal::of(column, true) == Some(Personal::MailAddress);
        let is_linked = self.is_root(place)
            || self.links[place].iter().any(|link| link.parent == self.account.table);
        let mut lines = Vec::new();
        for column in table.columns.iter().filter(|_| !is_linked) {
            let mut name = words(&column.name);
            let is_id = name.pop_if(|last| last == "id").is_some();
            name.push("type".to_owned());
            if let Some(kind) =
                table.columns.iter().find(|other| is_id && words(&other.name) == name)
            {
                let rest = format!("when = {{ {} = \"TYPE\" }}", key(&kind.name));
                lines.push(line(&column.name, &rest, "one link for each type"));
            } else if let Some(address) =
                accounts.columns.iter().find(is_address).filter(|_| is_address(&column))
            {
                let rest = format!("references = {}, ignore_case = true", quoted(&address.name));
                lines.push(line(&column.name, &rest, "by mail address"));
            } else if column.is_json() {
                let rest = "path = \"user.id\"";
                lines.push(line(&column.name, rest, "if the JSON names an account"));
            }
        }
        // Like a postal address: the account points at it, and so no link leads there from the account.
        let is_personal = !self.is_root(place)
            && table.columns.iter().any(|column| Personal::of(column, false).is_some());
        for link in
            self.links[self.account.table].iter().filter(|link| link.parent == place && is_personal)
        {
            let rest = format!("references = {}", columns(&link.columns));
            lines.extend(
                id_column(table).map(|id| line(id, &rest, "if each row is one account's own")),
            );
        }
        lines
    }

    /// An account's are in force. The others matter only to a shell or an `anonymize` link.
    fn personal_columns(&self, place: usize) -> String {
        let (table, is_account) = (self.tables[place], place == self.account.table);
        let is_referenced = |name: &String| {
            let mut keys = self.catalog.foreign_keys.iter().filter(|key| key.parent == table.oid);
            id_column(table) == Some(name)
                || keys.any(|key| key.pairs.iter().any(|(_, other)| other == name))
        };
        let mut rules = Vec::new();
        for column in table.columns.iter().filter(|column| !column.generated) {
            let Some(personal) = Personal::of(column, is_account) else { continue };
            let name = quoted(&column.name);
            rules.push(match rule(table, column, personal) {
                Some(rule) if !is_referenced(&column.name) => {
                    format!("anonymize.{} = {rule}  # guess", key(&column.name))
                }
                _ => format!("# guess: {name} looks personal, and needs a value of your choice"),
            });
        }
        let line = |rule: &String| {
            if is_account || rule.starts_with('#') {
                format!("{}\n", printable(rule))
            } else {
                comment(rule)
            }
        };
        rules.iter().map(line).collect()
    }
}

fn rule(table: &Table, column: &Column, personal: Personal) -> Option<&'static str> {
    let mut indexes =
        table.unique.iter().chain(table.unique_in_part.iter().map(|(columns, _)| columns));
    let (is_unique, room) = (
        indexes.any(|columns| columns.contains(&column.name)),
        column.max_chars.unwrap_or(usize::MAX),
    );
    Some(match personal {
        _ if !column.not_null => r#""null""#,
        _ if !column.kind().is_text() => return None,
        Personal::MailAddress if room >= 28 => r#"{ template = "deleted-{random}@invalid" }"#,
        _ if is_unique => Some(r#"{ template = "{random}" }"#).filter(|_| room >= 12)?,
        _ if room >= 7 => r#"{ value = "deleted" }"#,
        _ => r#"{ value = "" }"#,
    })
}

fn clocks(table: &Table) -> String {
    let is_epoch = |column: &Column| {
        matches!(column.kind(), Kind::Integer { bits: 32.. })
            && mentions(&column.name, "at ts timestamp epoch")
    };
    let is_clock = |column: &&Column| {
        matches!(column.kind(), Kind::Timestamp | Kind::TimestampTz | Kind::Date)
            || is_epoch(column)
    };
    let mut candidates: Vec<_> = table.columns.iter().filter(is_clock).collect();
    candidates.retain(|column| Personal::of(column, false).is_none());
    candidates.sort_by_key(|column| {
        (
            !mentions(&column.name, "expire expiry"),
            !mentions(&column.name, "created inserted"),
            mentions(&column.name, "update updated modified"),
        )
    });
    let Some((first, others)) = candidates.split_first() else { return String::new() };
    let others: String =
        others.iter().map(|column| format!("; or {}", quoted(&column.name))).collect();
    let unit =
        is_epoch(first).then(|| comment("clock_unit = \"seconds\"  # guess: or \"milliseconds\""));
    comment(&format!("clock = {}  # guess{others}", quoted(&first.name)))
        + &unit.unwrap_or_default()
        + &comment("delete_after = \"12 months\"")
}
