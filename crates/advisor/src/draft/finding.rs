//! The draft's links: one for each foreign key, and more where a name and the data agree.

use std::collections::BTreeMap;

use lapse_planner::catalog::Column;
use lapse_policy::{Constant, OnDelete};

use super::evidence::{self, Evidence};
use super::proposal::{Basis, Doubt, Drafter, Link, id_column};
use crate::guesses::{
    Personal, Role, ends_in, has_column, has_credentials, id_stem, is_bookkeeping, is_history,
    is_name_of, names_a_person, type_beside, words,
};

/// Old data has orphans, so a few values may name nobody.
const CONVINCING_PERCENT: i64 = 80;
/// A few small numbers, like those of a `status_id` that is a code, are ids in any table.
const FEWEST_TELLING_NUMBERS: i64 = 50;

/// A column with no foreign key that may hold ids.
struct Lead<'a> {
    child: usize,
    column: &'a Column,
    target: Target<'a>,
    /// The query that could tell whether it does.
    question: String,
}

enum Target<'a> {
    /// The column's name suggests this table.
    Named(usize),
    /// This other column says which table is meant.
    Typed(&'a Column),
}

impl<'a> Drafter<'a> {
    /// Queries on a sample of rows, whose answers make the [`Evidence`].
    pub fn questions(&self) -> Vec<String> {
        let place = |oid| self.tables.iter().position(|table| table.oid == oid);
        let of_keys = self.catalog.foreign_keys.iter().filter_map(|key| {
            let [(column, _)] = &key.pairs[..] else { return None };
            self.counter_question(place(key.child)?, column, place(key.parent)?)
        });
        let of_leads =
            self.leads().into_iter().flat_map(|Lead { child, column, target, question }| {
                let parent = if let Target::Named(parent) = target { Some(parent) } else { None };
                [question].into_iter().chain(
                    parent.and_then(|parent| self.counter_question(child, &column.name, parent)),
                )
            });
        of_leads.chain(of_keys).collect()
    }

    pub(super) fn find_links(&mut self, evidence: &Evidence) {
        self.follow_foreign_keys();
        let mut leads = self.leads();
        // Whether a table has an owner already is evidence about its other columns.
        leads.sort_by_key(|lead| Role::of(&lead.column.name, self.accounts()));
        for lead in &leads {
            match lead.target {
                Target::Named(parent) => self.follow_name(lead, parent, evidence),
                Target::Typed(kind) => self.follow_types(lead, kind, evidence),
            }
        }
        (0..self.tables.len()).for_each(|child| self.follow_address(child));
        (0..self.tables.len()).for_each(|child| self.note_other_ids(child));
        self.find_counters(evidence);
    }

    /// Lists the columns named like ids that have neither a link nor a question of their own.
    fn note_other_ids(&mut self, child: usize) {
        let table = self.tables[child];
        for column in table
            .columns
            .iter()
            .filter(|column| id_stem(&column.name).is_some() && !is_bookkeeping(table))
        {
            let mut links = self.links[child]
                .iter()
                .chain(self.lists.iter().filter(|link| link.child == child));
            let is_asked_about = |(_, own, place): &(Doubt, usize, String)| {
                *own == child && place.split(" (").next() == Some(&column.name)
            };
            let is_own_key = table.primary_key == [column.name.as_str()]
                && id_stem(&column.name).is_some_and(|stem| is_name_of(&stem, table));
            if !(is_own_key
                || links.any(|link| link.columns.contains(&column.name))
                || self.doubts.iter().any(is_asked_about))
            {
                self.doubts.push((Doubt::OtherIds, child, column.name.clone()));
            }
        }
    }

    fn follow_foreign_keys(&mut self) {
        let places = BTreeMap::from_iter(self.tables.iter().map(|table| table.oid).zip(0..));
        for key in &self.catalog.foreign_keys {
            let (Some(&child), Some(&parent)) = (places.get(&key.child), places.get(&key.parent))
            else {
                continue;
            };
            let columns: Vec<_> = key.pairs.iter().map(|(own, _)| own.clone()).collect();
            let basis = Basis::ForeignKey { cascades: key.cascades, sets_null: key.sets_null };
            let link = self.link(child, columns, parent, basis);
            let links = &mut self.links[child];
            // Each partition has its own copy of the key.
            if !links.iter().any(|other| other.columns == link.columns && other.parent == parent) {
                links.push(link);
            }
        }
    }

    fn leads(&self) -> Vec<Lead<'a>> {
        let mut leads = Vec::new();
        for child in (0..self.tables.len()).filter(|child| !is_bookkeeping(self.tables[*child])) {
            let table = self.tables[child];
            let keys = self.catalog.foreign_keys.iter().filter(|key| key.child == table.oid);
            let keys = Vec::from_iter(keys);
            let has_key = |column: &Column| keys.iter().any(|key| key.has_column(&column.name));
            let columns = table.columns.iter().filter(|column| !has_key(column));
            leads.extend(columns.filter_map(|column| self.lead(child, column)));
        }
        leads
    }

    fn lead(&self, child: usize, column: &'a Column) -> Option<Lead<'a>> {
        let table = self.tables[child];
        if let Some(kind) = type_beside(table, &column.name).filter(|_| column.element().is_none())
        {
            let question = evidence::type_names(table, kind);
            return Some(Lead { child, column, target: Target::Typed(kind), question });
        }
        let is_own_id = |parent| parent == child && id_column(table) == Some(&column.name);
        let parent = self.named_by(child, column).filter(|parent| !is_own_id(*parent))?;
        let pair = evidence::pair(column, self.tables[parent])?;
        let question = evidence::matches(table, &pair, self.tables[parent]);
        Some(Lead { child, column, target: Target::Named(parent), question })
    }

    /// The table whose id the column seems to hold.
    fn named_by(&self, child: usize, column: &Column) -> Option<usize> {
        let by_name = id_stem(&column.name).and_then(|stem| self.table_named(child, &stem));
        by_name.or(names_a_person(&column.name, self.accounts()).then_some(self.account.table))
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

    fn follow_name(&mut self, lead: &Lead, parent: usize, evidence: &Evidence) {
        let Lead { child, column, .. } = *lead;
        let (found, all) = evidence.found(&lead.question);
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
        // A second id is likely another service's, as `uid` is in a table of logins with other services.
        let has_owner =
            self.links[child].iter().any(|link| link.parent == parent && link.role.owns());
        let is_foreign = role == Role::Unknown
            || has_owner && role.owns()
            || role == Role::Owner && has_column(table, "provider") && ends_in(&column.name, "uid");
        let link = self.link(child, vec![column.name.clone()], parent, Basis::Name(is_borne_out));
        let doubt =
            (parent == self.account.table).then(|| (Doubt::Unlinked, child, column.name.clone()));
        if all > 0 && found == 0 || !is_alike && is_borne_out != Some(true) {
            // They are somebody else's ids, or names.
        } else if column.element().is_some() {
            let is_likely = is_borne_out.unwrap_or(self.is_root(parent));
            if is_likely && role != Role::Unknown && !column.generated {
                let reason = Some("only the id leaves the list");
                self.lists.push(Link { on_delete: OnDelete::Detach, reason, ..link });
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
    fn follow_types(&mut self, lead: &Lead, kind: &Column, evidence: &Evidence) {
        // Any other id beside a type may be no more than a mention.
        const OWNING: &str =
            "ownerid tokenableid notifiableid authenticatableid modelid recordid userid";
        let Lead { child, column, .. } = *lead;
        let table = self.tables[child];
        let is_owning = ends_in(&column.name, OWNING)
            || is_history(table)
            || has_credentials(table) && Role::of(&column.name, self.accounts()).owns();
        let types = Vec::from_iter(evidence.texts(&lead.question));
        let mut is_settled = is_owning && !types.is_empty();
        let mut open = Vec::new();
        for name in types {
            let last = name.rsplit(['\\', ':', '.']).next().unwrap_or(name);
            let parent = [name, last].iter().find_map(|name| self.table_named(child, &words(name)));
            let fits = |parent: &usize| evidence::pair(column, self.tables[*parent]).is_some();
            if let Some(parent) = parent.filter(|_| is_owning).filter(fits) {
                let basis = Basis::Type(kind.name.clone(), Constant::Text(name.to_owned()));
                let link = self.link(child, vec![column.name.clone()], parent, basis);
                self.links[child].push(link);
            } else {
                // A text that names no table could be anything, so it stays out of the draft.
                open.extend(parent.map(|_| name));
                is_settled = false;
            }
        }
        if !is_settled {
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
        let is_owner = |link: &Link| link.parent == accounts && link.role.owns();
        let is_linked = self.is_root(child) || self.links[child].iter().any(is_owner);
        let own = table.columns.iter().find(is_address).filter(|_| !is_linked);
        let addresses = self.tables[accounts].columns.iter().filter(is_address);
        let address = addresses.min_by_key(|column| column.name.len());
        let Some((own, address)) = own.zip(address) else { return };
        let has_children = self.all_links().any(|link| link.parent == child);
        if has_credentials(table) && !has_children && self.links[child].is_empty() {
            let basis = Basis::Address(address.name.clone());
            let link = self.link(child, vec![own.name.clone()], accounts, basis);
            self.links[child].push(link);
        } else {
            self.doubts.push((Doubt::ByAddress, child, own.name.clone()));
        }
    }
}
