//! The draft's links: one for each foreign key, and more from the columns' names.

use std::collections::{BTreeMap, VecDeque};

use lapse_policy::OnDelete;

use super::proposal::{Draft, Link, id_column};
use crate::model::Pair;
use crate::rules::first_links;
use crate::schema::Column;
use crate::schema::guesses::{AUTHORS, BOOKKEEPING, RECORDS, is_one_of, mentions, words};

impl Draft<'_> {
    pub(super) fn propose_links(&mut self) {
        let places: BTreeMap<_, _> =
            self.tables.iter().enumerate().map(|(place, table)| (table.oid, place)).collect();
        self.links = self.tables.iter().map(|_| Vec::new()).collect();
        let link = |columns, parent, is_proposed| Link {
            columns,
            parent,
            on_delete: OnDelete::Keep,
            is_proposed,
            reason: None,
            cascades: false,
            sets_null: false,
        };
        for key in &self.catalog.foreign_keys {
            let (Some(&child), Some(&parent)) = (places.get(&key.child), places.get(&key.parent))
            else {
                continue;
            };
            let columns: Vec<_> = key.pairs.iter().map(|(own, _)| own.clone()).collect();
            // Each partition has its own copy of the key.
            if !self.links[child]
                .iter()
                .any(|link| link.columns == columns && link.parent == parent)
            {
                self.links[child].push(Link {
                    cascades: key.cascades,
                    sets_null: key.sets_null,
                    ..link(columns, parent, false)
                });
            }
        }
        let tables = self.tables.clone().into_iter().enumerate();
        let by_name: BTreeMap<_, _> = tables
            .clone()
            .map(|(place, table)| ((&table.schema, words(&table.name)), place))
            .collect();
        for (child, table) in tables.filter(|(_, table)| !mentions(&table.name, BOOKKEEPING)) {
            for column in &table.columns {
                let is_linked =
                    self.links[child].iter().any(|link| link.columns.contains(&column.name));
                let parent =
                    self.named_by(column, |name| by_name.get(&(&table.schema, name)).copied());
                let is_own_id =
                    |parent: &usize| *parent == child && id_column(table) == Some(&column.name);
                if let Some(parent) = parent.filter(|parent| !is_linked && !is_own_id(parent)) {
                    self.links[child].push(link(vec![column.name.clone()], parent, true));
                }
            }
        }
        self.choose_actions();
    }

    /// The table whose id the column seems to hold.
    fn named_by(
        &self,
        column: &Column,
        table: impl Fn(Vec<String>) -> Option<usize>,
    ) -> Option<usize> {
        let mut name = words(&column.name);
        let has_suffix = name.len() > 1 && name.pop_if(|word| is_one_of(word, "id uuid")).is_some();
        let parent = self
            .roots()
            .find(|root| has_suffix && name.ends_with(&words(&self.tables[*root].name)));
        let parent = parent.or_else(|| table(name.clone()).filter(|_| has_suffix));
        let parent =
            parent.or_else(|| is_one_of(&name.join("_"), AUTHORS).then_some(self.account.table))?;
        let key = self.tables[parent].column(id_column(self.tables[parent])?)?;
        let pair = Pair {
            child: column.clone(),
            path: None,
            parent: key.clone(),
            collation: None,
            memory: None,
        };
        // A text column called `author` is more likely a name than a number written out.
        let is_alike = column.kind().is_text() == key.kind().is_text();
        (pair.is_comparable() && (has_suffix || is_alike)).then_some(parent)
    }

    /// Goes down from the roots. A link back to a table above it in a cycle never deletes.
    fn choose_actions(&mut self) {
        let (children, roots) = (self.children(), Vec::from_iter(self.roots()));
        let (mut pending, mut is_owned) =
            (VecDeque::from(roots.clone()), vec![false; self.tables.len()]);
        roots.iter().for_each(|root| is_owned[*root] = true);
        while let Some(parent) = pending.pop_front() {
            for &(child, index) in &children[parent] {
                let (on_delete, reason) =
                    self.action(child, index, roots.contains(&child), is_owned[child]);
                (self.links[child][index].on_delete, self.links[child][index].reason) =
                    (on_delete, Some(reason));
                if on_delete == OnDelete::Delete && !std::mem::replace(&mut is_owned[child], true) {
                    pending.push_back(child);
                }
            }
        }
    }

    fn action(
        &self,
        child: usize,
        index: usize,
        is_root: bool,
        is_owned: bool,
    ) -> (OnDelete, &'static str) {
        let (table, link) = (self.tables[child], &self.links[child][index]);
        let uses = |name: &String| {
            self.links[child].iter().filter(|link| link.columns.contains(name)).count()
        };
        let can_clear = link.columns.iter().any(|name| {
            uses(name) == 1 && table.column(name).is_some_and(|c| !c.not_null && !c.generated)
        });
        let spare = |reason| (if can_clear { OnDelete::Detach } else { OnDelete::Keep }, reason);
        let mut name = link.columns.first().map(|column| words(column)).unwrap_or_default();
        name.pop_if(|word| word == "id");
        let is_main = name == words(&self.tables[link.parent].name)
            || is_one_of(&name.join("_"), "uid user owner");
        if is_root {
            spare("accounts and workspaces go only by their own flows")
        } else if mentions(&table.name, RECORDS) {
            (OnDelete::Keep, "the name suggests records that the law has you keep")
        } else if child != link.parent && is_owned && self.deletes(child, link.parent) {
            spare("it closes a cycle")
        } else if link.cascades {
            (OnDelete::Delete, "the foreign key cascades")
        } else if can_clear && (link.sets_null || !is_main) {
            (OnDelete::Detach, "the row can do without it")
        } else {
            (OnDelete::Delete, "the row seems to belong to it")
        }
    }

    /// Whether the `delete` links chosen so far lead down from `top` to `bottom`.
    fn deletes(&self, top: usize, bottom: usize) -> bool {
        let (mut seen, mut pending) = (vec![false; self.tables.len()], vec![bottom]);
        while let Some(table) = pending.pop().filter(|_| !seen[top]) {
            if !std::mem::replace(&mut seen[table], true) {
                let links =
                    self.links[table].iter().filter(|link| link.on_delete == OnDelete::Delete);
                pending.extend(links.map(|link| link.parent));
            }
        }
        seen[top]
    }

    /// For each table whose shortest chains to the workspace tie: the columns of the first.
    pub(super) fn ties(&self) -> BTreeMap<usize, &[String]> {
        let (children, Some(root)) = (self.children(), self.workspace) else {
            return BTreeMap::new();
        };
        let owns = |(child, index): &(usize, usize)| self.links[*child][*index].on_delete.owns();
        let ways = first_links(root.table, |parent| {
            children[parent].iter().copied().filter(owns).collect()
        });
        let first = |(child, ways): (usize, Vec<usize>)| {
            Some((child, &self.links[child][*ways.iter().min()?].columns[..]))
        };
        ways.into_iter().filter(|(_, ways)| ways.len() > 1).filter_map(first).collect()
    }

    /// For each table, those that link to it, each with the link's place.
    fn children(&self) -> Vec<Vec<(usize, usize)>> {
        let mut children = vec![Vec::new(); self.tables.len()];
        for (child, links) in self.links.iter().enumerate() {
            for (index, link) in links.iter().enumerate() {
                children[link.parent].push((child, index));
            }
        }
        children
    }
}
