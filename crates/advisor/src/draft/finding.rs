//! The draft's links: one for each foreign key, and more where a name and the data agree.

use std::collections::BTreeMap;

use lapse_planner::catalog::Column;
use lapse_policy::{Constant, OnDelete};

use super::evidence::{self, Evidence};
use super::proposal::{Basis, Doubt, Draft, Link, id_column};
use crate::guesses::{
    Personal, Role, ends_in, has_column, has_credentials, id_stem, is_bookkeeping, is_history,
    is_name_of, names_a_person, type_beside, words,
};

/// Old data has orphans, so a few values may name nobody.
const CONVINCING_PERCENT: i64 = 80;
/// A few small numbers, like those of a `status_id` that is a code, are ids in any table.
const FEWEST_TELLING_NUMBERS: i64 = 50;

/// A column with no foreign key that may hold ids, and the query that could tell.
enum Lead<'a> {
    Named { parent: usize, question: String },
    Typed { kind: &'a Column, question: String },
}

impl<'a> Draft<'a> {
    pub(super) fn questions(&self) -> Vec<String> {
        self.leads()
            .into_iter()
            .map(|(.., Lead::Named { question, .. } | Lead::Typed { question, .. })| question)
            .collect()
    }

    pub(super) fn find_links(&mut self, evidence: &Evidence) {
        self.links = self.tables.iter().map(|_| Vec::new()).collect();
        self.follow_foreign_keys();
        let mut leads = self.leads();
        // Whether a table has an owner already is evidence about its other columns.
        leads.sort_by_key(|(_, column, _)| Role::of(&column.name, self.tables[self.account.table]));
        for (child, column, lead) in leads {
            match lead {
                Lead::Named { parent, question } => {
                    self.follow_name(child, column, parent, evidence.found(&question))
                }
                Lead::Typed { kind, question } => {
                    self.follow_types(child, [column, kind], evidence.texts(&question))
                }
            }
        }
        (0..self.tables.len()).for_each(|child| self.follow_address(child));
    }

    fn follow_foreign_keys(&mut self) {
        let places = BTreeMap::from_iter(
            self.tables.iter().enumerate().map(|(place, table)| (table.oid, place)),
        );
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
                let basis = Basis::ForeignKey { cascades: key.cascades, sets_null: key.sets_null };
                self.links[child].push(Link::new(columns, parent, basis));
            }
        }
    }

    fn leads(&self) -> Vec<(usize, &'a Column, Lead<'a>)> {
        let mut leads = Vec::new();
        for (child, &table) in
            self.tables.iter().enumerate().filter(|(_, table)| !is_bookkeeping(table))
        {
            let keys = Vec::from_iter(
                self.catalog.foreign_keys.iter().filter(|key| key.child == table.oid),
            );
            let has_key = |column: &Column| keys.iter().any(|key| key.has_column(&column.name));
            for column in table.columns.iter().filter(|column| !has_key(column)) {
                let parent = self
                    .named_by(child, column)
                    .filter(|parent| *parent != child || id_column(table) != Some(&column.name));
                let lead =
                    match type_beside(table, &column.name).filter(|_| column.element().is_none()) {
                        Some(kind) => {
                            Some(Lead::Typed { kind, question: evidence::type_names(table, kind) })
                        }
                        None => parent.and_then(|parent| {
                            let pair = evidence::pair(column, self.tables[parent])?;
                            Some(Lead::Named {
                                parent,
                                question: evidence::matches(table, &pair, self.tables[parent]),
                            })
                        }),
                    };
                leads.extend(lead.map(|lead| (child, column, lead)));
            }
        }
        leads
    }

    /// The table whose id the column seems to hold.
    fn named_by(&self, child: usize, column: &Column) -> Option<usize> {
        let by_name = id_stem(&column.name).and_then(|stem| self.table_named(child, &stem));
        by_name.or(names_a_person(&column.name, self.tables[self.account.table])
            .then_some(self.account.table))
    }

    /// A root, or else a table with just this name in the child's schema.
    fn table_named(&self, child: usize, name: &[String]) -> Option<usize> {
        let is_named = |place: &usize| is_name_of(name, self.tables[*place]);
        let is_exact = |place: &usize| {
            let table = self.tables[*place];
            table.schema == self.tables[child].schema
                && is_named(place)
                && words(&table.name).len() == name.len()
        };
        (0..self.tables.len()).find(is_exact).or_else(|| self.roots().find(is_named))
    }

    fn follow_name(
        &mut self,
        child: usize,
        column: &Column,
        parent: usize,
        (found, all): (i64, i64),
    ) {
        let (table, role) = (self.tables[child], Role::of(&column.name, self.tables[parent]));
        let is_telling = !column.element().as_ref().unwrap_or(column).kind().is_number()
            || all >= FEWEST_TELLING_NUMBERS
            || self.is_root(parent)
            || self.is_part_of(child, parent);
        let is_borne_out = Some(found * 100 >= all * CONVINCING_PERCENT)
            .filter(|agrees| all > 0 && (is_telling || !agrees));
        let pair = evidence::pair(column, self.tables[parent]);
        let is_alike =
            pair.is_some_and(|pair| pair.parent.kind().is_text() == pair.child.kind().is_text());
        // As in a table of logins with other services, where `uid` is theirs.
        let has_owner =
            self.links[child].iter().any(|link| link.parent == parent && self.role(link).owns());
        let is_foreign = role == Role::Unknown
            || has_owner && role.owns()
            || role == Role::Owner && has_column(table, "provider") && ends_in(&column.name, "uid");
        let link = Link::new(vec![column.name.clone()], parent, Basis::Name(is_borne_out));
        let doubt =
            (parent == self.account.table).then(|| (Doubt::Unlinked, child, column.name.clone()));
        if all > 0 && found == 0 || !is_alike && is_borne_out != Some(true) {
            // They are somebody else's ids, or names.
        } else if column.element().is_some() {
            let is_likely = is_borne_out.unwrap_or(self.is_root(parent));
            if is_likely && role != Role::Unknown && !column.generated {
                let reason = Some("only the id leaves the list");
                self.lists.push((child, Link { on_delete: OnDelete::Detach, reason, ..link }));
            } else {
                self.doubts.extend(doubt);
            }
        } else if is_foreign || child == parent && role.owns() {
            self.doubts.extend(doubt.filter(|_| is_borne_out != Some(false)));
        } else {
            self.links[child].push(link);
        }
    }

    /// Type names are like `User`, `Admin::User`, `App\Models\User` or `users`.
    fn follow_types<'t>(
        &mut self,
        child: usize,
        [column, kind]: [&Column; 2],
        types: impl Iterator<Item = &'t str>,
    ) {
        // Any other id beside a type may be no more than a mention.
        const OWNING: &str =
            "ownerid tokenableid notifiableid authenticatableid modelid recordid userid";
        let is_owning = ends_in(&column.name, OWNING)
            || is_history(self.tables[child])
            || has_credentials(self.tables[child])
                && Role::of(&column.name, self.tables[self.account.table]).owns();
        let (mut is_settled, mut has_types, mut open) = (is_owning, false, Vec::new());
        for name in types {
            let last = name.rsplit(['\\', ':', '.']).next().unwrap_or(name);
            let parent = self
                .table_named(child, &words(name))
                .or_else(|| self.table_named(child, &words(last)));
            match parent.filter(|parent| {
                is_owning && evidence::pair(column, self.tables[*parent]).is_some()
            }) {
                Some(parent) => {
                    let basis = Basis::Type(kind.name.clone(), Constant::Text(name.to_owned()));
                    self.links[child].push(Link::new(vec![column.name.clone()], parent, basis));
                }
                None => {
                    // A text that names no table could be anything, so it stays out of the draft.
                    open.extend(parent.map(|_| name));
                    is_settled = false;
                }
            }
            has_types = true;
        }
        if !(is_settled && has_types) {
            let types =
                if open.is_empty() { String::new() } else { format!(" ({})", open.join(" ")) };
            self.doubts.push((Doubt::Typed, child, column.name.clone() + &types));
        }
    }

    /// Looks for a link by mail address, which is all that Laravel's password resets have.
    fn follow_address(&mut self, child: usize) {
        let (table, accounts) = (self.tables[child], self.account.table);
        let is_address = |column: &&Column| {
            column.kind().is_text() && Personal::of(column, true) == Some(Personal::MailAddress)
        };
        let is_linked = self.is_root(child)
            || self.links[child]
                .iter()
                .any(|link| link.parent == accounts && self.role(link).owns());
        let own = table.columns.iter().find(is_address).filter(|_| !is_linked);
        let addresses = self.tables[accounts].columns.iter().filter(is_address);
        let address = addresses.min_by_key(|column| column.name.len());
        let Some((own, address)) = own.zip(address) else { return };
        let has_children = self.links.iter().flatten().any(|link| link.parent == child);
        if has_credentials(table) && !has_children && self.links[child].is_empty() {
            let basis = Basis::Address(address.name.clone());
            self.links[child].push(Link::new(vec![own.name.clone()], accounts, basis));
        } else {
            self.doubts.push((Doubt::ByAddress, child, own.name.clone()));
        }
    }
}
