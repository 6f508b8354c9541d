//! *Orphan candidates*: rows that may be due, and that no link leads to any more. `lapse.loose_ends` remembers them.

use lapse_policy::OnDelete;

use super::dataset::{DatasetId, LinkId};
use super::graph::Model;
use super::key::IdValue;
use super::link::{Link, Pair};
use crate::catalog::Column;
use crate::sql::{Cond, Row, joined, literal};

/// An entry of `lapse.loose_ends`.
pub const ORPHAN: Row = Row::Named("orphan");

/// The ways in which a row becomes an orphan candidate.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum OrphanKind {
    /// A row that has lost an owner.
    Parent(DatasetId),
    /// What a trigger wrote, with this link, about a row that Lapse deleted or changed. Or else what the link
    /// led to before a subject's row went or lost its value.
    History(LinkId),
}

impl Model {
    pub fn may_have_orphan_candidates(&self) -> bool {
        self.ids().any(|id| !self.orphan_kinds_in(id).is_empty())
    }

    /// Whether the ledger's entries with this dataset and link still mean something.
    pub fn knows_orphan_candidate(&self, dataset: &str, link: &str) -> bool {
        self.orphan_kind_named(dataset, link).is_some()
    }

    pub(crate) fn orphan_kind_named(&self, dataset: &str, link: &str) -> Option<OrphanKind> {
        let kinds = self.orphan_kinds_in(self.named(dataset)?);
        kinds.into_iter().find(|orphan| self.link_name(*orphan) == link)
    }

    pub(crate) fn orphan_kinds_in(&self, id: DatasetId) -> Vec<OrphanKind> {
        let links = self[id].links.iter().copied();
        let is_history =
            |link: &LinkId| self.may_lose_parent(*link) || self.is_history_of(*link, false);
        let history = links.filter(is_history).map(OrphanKind::History);
        self.is_owned(id).then_some(OrphanKind::Parent(id)).into_iter().chain(history).collect()
    }

    pub fn is_owned(&self, id: DatasetId) -> bool {
        self.links_into(id).any(|link| link.owns_parent)
    }

    /// Whether a hold on the parent's owners reaches the child too. It reaches the parent's own parts, but not the rows
    /// that share the parent.
    pub(crate) fn goes_by_owners(&self, link: &Link) -> bool {
        link.on_delete == OnDelete::Delete && !link.owns_parent || !self.is_owned(link.parent)
    }

    pub(crate) fn owned(&self) -> impl Iterator<Item = DatasetId> {
        self.ids().filter(|id| self.is_owned(*id))
    }

    pub(crate) fn owning_links(&self, id: DatasetId) -> Vec<LinkId> {
        self[id].children.iter().copied().filter(|link| self[*link].owns_parent).collect()
    }

    /// The links by which a row keeps an owned parent whole: those of its owners, and of rows that need it.
    pub fn claims_on(&self, id: DatasetId) -> Vec<LinkId> {
        let claims = |link: &Link| link.owns_parent || link.on_delete == OnDelete::Keep;
        self[id].children.iter().copied().filter(|link| claims(&self[*link])).collect()
    }

    /// Whether a trigger could write children by this link, when Lapse deletes or else changes the parent.
    pub(crate) fn is_history_of(&self, id: LinkId, is_deleted: bool) -> bool {
        let (link, parent) = (&self[id], self.parent_of(id));
        let has_hook = match is_deleted {
            true => !link.is_enforced && !parent.table.delete_hooks.is_empty(),
            false => !parent.table.update_hooks.is_empty(),
        };
        has_hook && self.child_of(id).kind.is_none() && link.element.is_none()
    }

    /// Whether such history stays as it is. It is then noted only for a receipt.
    pub(crate) fn keeps_history(&self, id: LinkId, is_deleted: bool) -> bool {
        let on_delete = self[id].on_delete;
        self.child_of(id).immutable
            || on_delete == OnDelete::Keep
            || on_delete == OnDelete::Detach && !is_deleted
    }

    /// Whether the link goes by a value of a subject's row, such as its address, and leads nowhere once that has gone.
    pub(crate) fn is_by_subjects_value(&self, id: LinkId) -> bool {
        let (link, parent) = (&self[id], self.parent_of(id));
        let is_loose = !link.holds_id && !link.is_enforced && link.element.is_none();
        is_loose && parent.kind.is_some() && self.child_of(id).kind.is_none()
    }

    /// Whether an entry can stand for children by this link whose parent has gone.
    fn may_lose_parent(&self, id: LinkId) -> bool {
        self.is_history_of(id, true)
            || self.is_by_subjects_value(id)
            || self.has_first && self.may_be_forgotten(id)
    }

    /// Whether the application's own deletion could take the parent, and leave children that should have changed with it.
    pub(crate) fn may_be_forgotten(&self, id: LinkId) -> bool {
        let link = &self[id];
        !link.is_enforced
            && link.element.is_none()
            && link.on_delete != OnDelete::Keep
            && self.child_of(id).kind.is_none()
    }

    pub fn dataset_of(&self, orphan: OrphanKind) -> DatasetId {
        match orphan {
            OrphanKind::Parent(id) => id,
            OrphanKind::History(link) => self[link].child,
        }
    }

    /// The entry's `link` column. It names tables and not datasets, since a policy may rename those.
    fn link_name(&self, orphan: OrphanKind) -> String {
        let OrphanKind::History(link) = orphan else { return String::new() };
        let pairs = self[link].pairs.iter().map(|pair| {
            (&pair.child.name, pair.path.as_ref().map(|path| &path.0), &pair.parent.name)
        });
        let when = self[link].when.iter().map(|rule| {
            (&rule.column.name, rule.constant().map_or_else(|| rule.new_value(), str::to_owned))
        });
        let parent = &self.parent_of(link).table.name;
        serde_json::json!([Vec::from_iter(pairs), Vec::from_iter(when), parent]).to_string()
    }

    /// The values of the entry's `dataset` and `link` columns.
    pub(crate) fn place_of_entry(&self, orphan: OrphanKind) -> String {
        let dataset = &self[self.dataset_of(orphan)].name;
        format!("{}, {}", literal(dataset), literal(&self.link_name(orphan)))
    }

    pub(crate) fn is_entry_of(&self, orphan: OrphanKind) -> Cond {
        Cond::Sql(format!("({ORPHAN}.dataset, {ORPHAN}.link) = ({})", self.place_of_entry(orphan)))
    }

    /// The entry's key, read from the parent.
    pub(crate) fn key_of_entry(&self, orphan: OrphanKind, parent: Row) -> String {
        let OrphanKind::History(link) = orphan else {
            return texts(&self.values_of(orphan, parent));
        };
        let value = |pair: &Pair| {
            let digest = self.digest(link, pair, &parent.column(&pair.parent.name));
            digest.unwrap_or_else(|| own_value(&pair.parent, parent))
        };
        texts(&Vec::from_iter(self[link].pairs.iter().map(value)))
    }

    /// Whether the entry [`ORPHAN`] has the row's key, in a way that an index on either side can serve.
    pub(crate) fn is_entry_for(&self, orphan: OrphanKind, row: Row) -> Cond {
        let (values, is_entry) = (self.values_of(orphan, row), self.is_entry_of(orphan));
        // The CASE keeps the cast away from the keys of other datasets.
        let equal = values.iter().zip(1..).map(|(value, place)| {
            let key = value.cast(&format!("(CASE WHEN {is_entry} THEN {ORPHAN}.key[{place}] END)"));
            value.test(&format!("= {key}"))
        });
        let as_text = (!values.iter().any(IdValue::has_other_spellings))
            .then(|| Cond::Sql(format!("{ORPHAN}.key = {}", texts(&values))));
        let applies = match orphan {
            OrphanKind::History(link) => self[link].applies(row),
            OrphanKind::Parent(_) => Cond::TRUE,
        };
        Cond::all([is_entry.clone(), Cond::all(equal), Cond::all(as_text), applies])
    }

    /// The ways in which an entry can stand for the row. Each has a condition on the entry, and one on the row.
    pub(crate) fn ways_to_be_orphan(&self, orphan: OrphanKind, row: Row) -> Vec<(Cond, Cond)> {
        let is_entry = self.is_entry_for(orphan, row);
        let OrphanKind::History(link) = orphan else {
            let has_owner = self.has_child(&self.owning_links(self.dataset_of(orphan)), row);
            return vec![(is_entry, has_owner.not())];
        };
        let has_parent = self.any_parent(&self[link], row, Cond::TRUE);
        let ways = [
            (self.may_lose_parent(link), format!("{ORPHAN}.written IS NULL"), has_parent.not()),
            (self.is_history_of(link, false), format!("{ORPHAN}.written = {row}.xmin"), Cond::TRUE),
        ];
        let ways = ways.into_iter().filter(|(is_possible, ..)| *is_possible);
        ways.map(|(_, entry, own)| (is_entry.clone().and(Cond::Sql(entry)), own)).collect()
    }

    /// Whether an entry that passes the test stands for the row, as alternatives.
    pub fn is_orphan(&self, orphan: OrphanKind, row: Row, test: &Cond) -> Vec<Cond> {
        let has_entry =
            |entry: Cond| Cond::exists("lapse.loose_ends", ORPHAN, entry.and(test.clone()));
        let ways = self.ways_to_be_orphan(orphan, row).into_iter();
        ways.map(|(entry, own)| has_entry(entry).and(own)).collect()
    }

    /// A text array of the names in the lineages of the entries that stand for the row.
    pub(crate) fn former_lineage(&self, orphan: OrphanKind, row: Row) -> String {
        self.names_in_entries("lineage", orphan, row)
    }

    /// The same for their `owners`.
    pub(crate) fn former_owners(&self, orphan: OrphanKind, row: Row) -> String {
        self.names_in_entries("owners", orphan, row)
    }

    fn names_in_entries(&self, column: &str, orphan: OrphanKind, row: Row) -> String {
        let ways = self.ways_to_be_orphan(orphan, row).into_iter();
        let is_its = Cond::any(ways.map(|(entry, own)| entry.and(own)));
        format!(
            "ARRAY(SELECT unnest({ORPHAN}.{column}) FROM lapse.loose_ends {ORPHAN} WHERE {is_its})"
        )
    }

    /// The row's values that make up the entry's key.
    fn values_of(&self, orphan: OrphanKind, row: Row) -> Vec<IdValue> {
        let OrphanKind::History(link) = orphan else {
            let key = &self[self.dataset_of(orphan)].key;
            return key.iter().map(|column| own_value(column, row)).collect();
        };
        let digest = |pair: &Pair| self.digest(link, pair, &pair.read(row));
        let value = |pair: &Pair| digest(pair).unwrap_or_else(|| pair.child_value(row));
        self[link].pairs.iter().map(value).collect()
    }

    /// A digest of the value, since the ledger may keep ids but no other data. `None` if the pair is of an id.
    fn digest(&self, link: LinkId, pair: &Pair, value: &str) -> Option<IdValue> {
        let link = &self[link];
        let is_key = self[link.parent].is_key(&pair.parent.name);
        let is_caseless = pair.parent.kind().is_caseless() || pair.child.kind().is_caseless();
        let fold = if link.ignore_case || is_caseless { "lower" } else { "" };
        (!is_key || link.ignore_case)
            .then(|| IdValue::of_text(format!("md5({fold}({value}::text))")))
    }
}

fn own_value(column: &Column, row: Row) -> IdValue {
    IdValue::new(row.column(&column.name), column, column)
}

fn texts(values: &[IdValue]) -> String {
    let texts = values.iter().map(|value| format!("({}) COLLATE \"default\"", value.text));
    format!("ARRAY[{}]", joined(texts, ", "))
}
