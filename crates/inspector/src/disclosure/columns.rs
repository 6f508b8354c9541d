//! The columns that are withheld in rows that are given out.

use lapse_advisor::guesses::{
    id_stem, is_secret_code, looks_confidential, looks_secret, may_name_a_hold, mentions,
    names_a_handler, words,
};
use lapse_events::SubjectKind::Account;
use lapse_planner::catalog::{Column, Kind};
use lapse_planner::model::{DatasetId, Link};
use lapse_policy::OnDelete;
use lapse_policy::quoting::key;

use super::{Disclosure, Omission, Reason};

impl Disclosure<'_> {
    pub(crate) fn of_column(&self, id: DatasetId, column: &Column) -> Option<Omission> {
        let (dataset, name) = (&self.model[id], &column.name);
        let never = |reason| Some(Omission { line: None, ..self.omit_column(id, name, reason) });
        if dataset.hold_flag.as_ref() == Some(name) {
            return never(Reason::Hold);
        } else if self.parents_in(id, name).any(|parent| self.is_confidential(parent)) {
            return never(Reason::Confidential);
        }
        let reason = match self.declared(id).extract_columns.get(name) {
            Some(true) => return None,
            Some(false) => Reason::Excluded,
            None => self.presume(id, column)?,
        };
        Some(self.omit_column(id, name, reason))
    }

    pub fn omit_column(&self, id: DatasetId, column: &str, reason: Reason) -> Omission {
        let line = format!("extract_columns.{} = true", key(column));
        let whole = self.omit(id, reason, Some(&line));
        Omission { place: format!("{}.{column}", whole.place), ..whole }
    }

    /// Whether the link names somebody who only handled the row, like its approver.
    pub(crate) fn is_to_handler(&self, link: &Link) -> bool {
        let is_a_mention = matches!(link.on_delete, OnDelete::Detach | OnDelete::Keep);
        let is_named_so = is_a_mention && link.columns().into_iter().any(names_a_handler);
        self.model[link.parent].kind == Some(Account)
            && link.extract.is_none()
            && (is_named_so || self.model[link.child].kind.is_some())
    }

    /// Whether the column has the key of its row, of a parent or of a file. Those look random and are no secret.
    pub(crate) fn has_ids(&self, id: DatasetId, column: &Column) -> bool {
        let (dataset, name) = (&self.model[id], &column.name);
        let mut pairs = self.model.links_of(id).flat_map(|link| &link.pairs);
        let is_linked = pairs.any(|pair| pair.child.name == *name && pair.path.is_none());
        is_linked && !column.is_json() || dataset.names_file(column) || dataset.is_key(name)
    }

    /// Whether the name of a column or a field tells of a hidden dataset, or counts the rows of a withheld one.
    pub(crate) fn tells_of_withheld(&self, name: &str) -> bool {
        let counts = mentions(name, "count total num number has");
        let withheld = self
            .model
            .ids()
            .filter(|id| self.is_confidential(*id) || counts && self.is_hidden(*id));
        let mut names = withheld.flat_map(|id| [&self.model[id].name, &self.model[id].table.name]);
        names.any(|own| mentions(name, &words(own).concat()))
    }

    fn presume(&self, id: DatasetId, column: &Column) -> Option<Reason> {
        let (table, name) = (&self.model[id].table, &column.name);
        let is_left_out = |other: &Column| !other.generated && self.of_column(id, other).is_some();
        // Both have the words of other columns.
        let is_derived = column.base_type == "tsvector"
            || column.generated && table.columns.iter().any(is_left_out);
        let is_linked = self.model.links_of(id).any(|link| link.has_column(name));
        Some(match () {
            () if self.parents_in(id, name).any(|parent| self.of_dataset(parent).is_some()) => {
                Reason::Copy
            }
            () if self.is_about_handler(id, name) => Reason::Others,
            () if self.is_named_secret(id, column) => Reason::Secret,
            () if is_linked => return None,
            () if may_name_a_hold(name) => Reason::Hold,
            () if looks_confidential(name) => Reason::Confidential,
            () if is_derived || self.tells_of_withheld(name) => Reason::Copy,
            () => return None,
        })
    }

    pub(crate) fn is_named_secret(&self, id: DatasetId, column: &Column) -> bool {
        let (dataset, name) = (&self.model[id], &column.name);
        let has_public_id =
            self.model.links_of(id).any(|link| link.holds_id && link.has_column(name));
        // Beside a `value`, a `key` is the name of a setting.
        let is_a_setting = mentions(name, "key")
            && words(name).len() <= 2
            && dataset.table.columns.iter().any(|other| {
                words(&other.name).join(" ") == words(name).join(" ").replace("key", "value")
            });
        match column.kind() {
            _ if has_public_id || is_a_setting || dataset.names_file(column) => false,
            Kind::Text | Kind::CaselessText | Kind::Uuid | Kind::Other => looks_secret(name),
            kind => kind.is_number() && is_secret_code(name),
        }
    }

    /// The parents that the column names in every row. A typed link withholds its rows instead.
    fn parents_in(&self, id: DatasetId, column: &str) -> impl Iterator<Item = DatasetId> {
        let links = self
            .model
            .links_of(id)
            .filter(move |link| !link.is_conditional() && link.has_column(column));
        links.map(|link| link.parent)
    }

    /// Like `approver_id`, and `approver_email` beside it.
    fn is_about_handler(&self, id: DatasetId, column: &str) -> bool {
        let links = self.model.links_of(id).filter(|link| self.is_to_handler(link));
        let is_shared = |own: &&str| {
            self.model.links_of(id).any(|link| !self.is_to_handler(link) && link.has_column(own))
        };

        let columns = links
            .flat_map(Link::columns)
            .filter(|own| !is_shared(own) && !self.model[id].is_key(own));
        let mut stems = columns.map(|own| id_stem(own).unwrap_or_else(|| words(own)));
        stems.any(|stem| !stem.is_empty() && words(column).starts_with(&stem))
    }
}
