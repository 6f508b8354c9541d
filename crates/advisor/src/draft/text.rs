//! Writes the draft as TOML.

use std::collections::BTreeMap;

use lapse_planner::catalog::{Column, Table};
use lapse_planner::rules::first_links;
use lapse_policy::quoting::{columns, key, quoted};
use lapse_policy::{Columns, OnDelete};

use super::hints::comment;
use super::proposal::{Basis, Drafter, Link, id_column};
use crate::guesses::{Personal, has_credentials, is_bookkeeping, is_free_text, placeholder};

const PREAMBLE: &str = r#"# A draft policy. What it needs from you is listed at its end.
# It has no job and grants no erasure, so as it stands Lapse deletes nothing.
format = 1
"#;

const BRAKE: &str = "
# Past a day's limit, erasures wait for `lapse brake release`. The default is 100 accounts or 1% of them.
# [brake]
# accounts_per_day = 100
";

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

impl Drafter<'_> {
    /// The tables to ignore, and those that become datasets.
    pub(super) fn places_by_section(&self) -> (Vec<usize>, Vec<usize>) {
        let mut is_linked: Vec<_> = self.links.iter().map(|links| !links.is_empty()).collect();
        self.all_links().for_each(|link| is_linked[link.parent] = true);
        let is_ignored = |place: &usize| {
            !is_linked[*place] && !self.is_root(*place) && is_bookkeeping(self.tables[*place])
        };
        (0..self.tables.len()).partition(is_ignored)
    }

    pub(super) fn toml(&self) -> String {
        let (ignored, datasets) = self.places_by_section();
        let mut text = PREAMBLE.to_owned();
        text.extend([self.time_zone(), self.object_urls()].into_iter().flatten());
        if !ignored.is_empty() {
            text += "\n[ignore]\n";
        }
        for place in ignored {
            text += &format!("{} = \"migrations\"\n", quoted(&self.tables[place].label()));
        }
        for (kind, root) in ["account", "workspace"].into_iter().zip(self.roots()) {
            let dataset = quoted(&self.names[root]);
            text += &format!("\n[{kind}]\ndataset = {dataset}\ngrace = \"30 days\"\n");
            text += &comment("disable = { COLUMN = true }  # what ends access during the grace");
        }
        text += BRAKE;
        text.extend(self.workspace.map(|_| "# workspaces_per_day = 5\n"));
        text += &(self.members().unwrap_or_default() + ENDING);
        text + &self.datasets(datasets) + &self.decisions()
    }

    pub(super) fn datasets(&self, places: impl IntoIterator<Item = usize>) -> String {
        let (ties, shells, mut text) = (self.ties(), self.shells(), String::new());
        for place in places {
            text += &self.dataset(place, ties.get(&place).copied());
            text.extend((shells[place] || self.is_root(place)).then(|| self.rewrites(place)));
        }
        text
    }

    fn dataset(&self, place: usize, tie: Option<&[String]>) -> String {
        let (table, name, links) = (self.tables[place], &self.names[place], &self.links[place]);
        let mut text = format!("\n[datasets.{}]\n", key(name));
        if self.catalog.table(name).is_none_or(|found| found.oid != table.oid) {
            text += &format!("table = {}\n", quoted(&table.label()));
        }
        let needs_key = |link: &Link| {
            link.parent == place && matches!(link.basis, Basis::Name(_) | Basis::Type(..))
        };
        let is_named = self.is_root(place) || self.all_links().chain(&self.lists).any(needs_key);
        let id = id_column(table).filter(|id| is_named && table.primary_key != [id.as_str()]);
        text.extend(id.map(|id| format!("key = {}\n", quoted(id))));
        let created = created(table).filter(|_| self.is_root(place) || !links.is_empty());
        text.extend(created.map(|name| format!("created = {}\n", quoted(name))));
        let lists = self.lists.iter().filter(|link| link.child == place);
        let lines = String::from_iter(links.iter().chain(lists).map(|link| self.line(link)));
        text.extend((!lines.is_empty()).then(|| format!("links = [\n{lines}]\n")));
        text.extend(tie.map(|via| format!("workspace_via = {}\n", columns(via))));
        let claims =
            links.iter().filter(|link| link.parent == self.account.table && link.on_delete.owns());
        let needs_choice = claims.count() > 1 && !self.is_root(place);
        let main = self.main_link(place).filter(|main| needs_choice && main.on_delete.owns());
        text.extend(main.map(|main| format!("account_via = {}\n", columns(&main.columns))));
        if has_credentials(table) && links.iter().any(Link::deletes) {
            text +=
                &comment("revoke = true  # if these are to go as soon as a deletion is asked for");
        }
        text + &self.hints(place)
    }

    fn line(&self, link: &Link) -> String {
        let reason = link.reason.map(|reason| format!("  # {reason}")).unwrap_or_default();
        format!("  {},{reason}\n", self.written(link))
    }

    pub(super) fn written(&self, link: &Link) -> lapse_policy::Link {
        let parent = &self.names[link.parent];
        let mut written = lapse_policy::Link::plain(link.columns.clone(), parent, link.on_delete);
        (written.owns_parent, written.counter) = (link.owns_parent, link.counter.clone());
        match &link.basis {
            Basis::Type(column, name) => {
                written.when =
                    [(column.clone(), lapse_policy::Expected::Value(name.clone()))].into()
            }
            Basis::Address(column) => {
                written.references = Some(Columns(vec![column.clone()]));
                (written.ignore_case, written.optional) = (true, true);
            }
            _ => {}
        }
        written
    }

    /// For each table whose shortest chains to the workspace tie: the columns of the likeliest.
    fn ties(&self) -> BTreeMap<usize, &[String]> {
        let Some(root) = self.workspace else { return BTreeMap::new() };
        let ways = first_links(root.table, |parent| {
            let into = self.all_links().filter(|link| link.parent == parent);
            into.filter(|link| link.on_delete.owns()).map(|link| (link.child, link)).collect()
        });
        let rank = |link: &&Link| (!link.deletes(), link.role);
        let ties = ways.into_values().filter(|ways| ways.len() > 1);
        let likeliest = ties.filter_map(|ways| ways.into_iter().min_by_key(rank));
        likeliest.map(|link| (link.child, &link.columns[..])).collect()
    }

    /// For each table, whether rows that an erasure reaches there may have to stay for a kept row.
    fn shells(&self) -> Vec<bool> {
        let (is_erased, mut is_shell) = (self.erased(), vec![false; self.tables.len()]);
        let keeping = self.all_links().filter(|link| link.on_delete == OnDelete::Keep);
        let mut pending = Vec::from_iter(keeping.map(|link| link.parent));
        while let Some(table) = pending.pop() {
            if is_erased[table] && !std::mem::replace(&mut is_shell[table], true) {
                let owning = self.links[table].iter().filter(|link| link.on_delete.owns());
                pending.extend(owning.map(|link| link.parent));
            }
        }
        is_shell
    }

    /// The `anonymize` lines. They apply only to rows that would otherwise be deleted, so too many do no harm.
    fn rewrites(&self, place: usize) -> String {
        let table = self.tables[place];
        let id = id_column(table).filter(|_| self.is_root(place) || table.primary_key.is_empty());
        let has_role = |name: &String| {
            let mut keys = self.catalog.foreign_keys.iter().filter(|key| key.parent == table.oid);
            id == Some(name)
                || table.primary_key.contains(name)
                || keys.any(|key| key.refers_to(name))
                || self.links[place].iter().any(|link| link.columns.contains(name))
        };
        let is_personal = |column: &&Column| {
            !column.generated && (Personal::of(column, true).is_some() || is_free_text(column))
        };
        let line = |column: &Column| {
            let name = &column.name;
            match placeholder(table, column).filter(|_| !has_role(name)) {
                Some(rule) => format!("anonymize.{} = {rule}\n", key(name)),
                None => comment(&(quoted(name) + " looks personal, and a shell would keep it")),
            }
        };
        table.columns.iter().filter(is_personal).map(line).collect()
    }
}

/// Lapse finds it by itself, but a name other than `created_at` is a guess that the reader should see.
fn created(table: &Table) -> Option<&String> {
    table.creation_time().map(|column| &column.name).filter(|name| *name != "created_at")
}
