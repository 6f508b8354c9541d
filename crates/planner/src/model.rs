//! The policy with every name resolved against the catalog.

use std::ops::Index;

use lapse_events::SubjectKind;
use lapse_policy::{OnDelete, Period, Problem, Setting};

use crate::assignment::{Assignment, all_in_place};
use crate::catalog::{Column, Kind, Table};
use crate::clock::Clock;
use crate::key::{IdValue, Key};
use crate::sql::{Cond, Row};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct DatasetId(pub(crate) usize);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct LinkId(pub(crate) usize);

#[derive(Debug, Default)]
pub struct Model {
    pub(crate) datasets: Vec<Dataset>,
    pub(crate) links: Vec<Link>,
    pub(crate) members: Option<Members>,
    pub(crate) problems: Vec<Problem>,
}

/// The rows that put an account in a workspace.
#[derive(Debug)]
pub(crate) struct Members {
    pub(crate) dataset: DatasetId,
    /// `None` where those rows are the accounts themselves.
    pub(crate) account_link: Option<LinkId>,
    pub(crate) admin_if: Option<String>,
    pub(crate) disable: Vec<Assignment>,
}

/// How long rows live.
#[derive(Debug)]
pub(crate) enum Span {
    /// `None` is "never".
    Fixed(Option<Period>),
    Setting(String, Setting),
}

#[derive(Debug, Default)]
pub(crate) struct Dataset {
    pub(crate) name: String,
    pub(crate) table: Table,
    pub(crate) key: Vec<Column>,
    /// Set where the rows are the accounts or the workspaces.
    pub(crate) kind: Option<SubjectKind>,
    pub(crate) links: Vec<LinkId>,
    pub(crate) children: Vec<LinkId>,
    /// The first links of the shortest chains to a row's account, and to its workspace.
    pub(crate) owner_links: [Vec<LinkId>; 2],
    /// The foreign keys into this table when the catalog was read.
    pub(crate) referenced_by: Vec<u32>,
    pub(crate) clock: Clock,
    pub(crate) created: Clock,
    /// "Never" keeps a parent alive; no period at all doesn't.
    pub(crate) delete_after: Option<Span>,
    pub(crate) anonymize_after: Option<Span>,
    pub(crate) expire_if: Option<String>,
    pub(crate) delete_only_anonymized: bool,
    pub(crate) floor: Option<Period>,
    pub(crate) immutable: bool,
    pub(crate) is_credential: bool,
    pub(crate) hold_flag: Option<String>,
    /// The `anonymize` columns and, for an account or workspace, the `disable` columns.
    pub(crate) rewrite: Vec<Assignment>,
    pub(crate) disable: Vec<Assignment>,
    /// What a request writes into each `clearable` column.
    pub(crate) clear: Vec<Assignment>,
    /// Text columns, or arrays of text, that hold object keys.
    pub(crate) files: Vec<Column>,
    pub(crate) prefix: Option<String>,
}

#[derive(Debug)]
pub(crate) struct Link {
    pub(crate) child: DatasetId,
    pub(crate) parent: DatasetId,
    pub(crate) on_delete: OnDelete,
    pub(crate) on_leave: Option<OnDelete>,
    pub(crate) pairs: Vec<Pair>,
    /// Whether the child's one column holds the parent's id, which saves looking the parent up and
    /// works when the parent is gone.
    pub(crate) holds_id: bool,
    /// Whether a foreign key keeps every row from outliving its parent.
    pub(crate) is_enforced: bool,
}

#[derive(Debug)]
pub(crate) struct Pair {
    pub(crate) child: Column,
    pub(crate) parent: Column,
}

impl Index<DatasetId> for Model {
    type Output = Dataset;

    fn index(&self, id: DatasetId) -> &Dataset {
        &self.datasets[id.0]
    }
}

impl Index<LinkId> for Model {
    type Output = Link;

    fn index(&self, id: LinkId) -> &Link {
        &self.links[id.0]
    }
}

impl Model {
    /// What is wrong with a policy whose names all resolve. A task refuses to run while one of its
    /// datasets has an error.
    pub fn problems(&self) -> &[Problem] {
        &self.problems
    }

    pub(crate) fn ids(&self) -> impl Iterator<Item = DatasetId> + use<> {
        (0..self.datasets.len()).map(DatasetId)
    }

    pub(crate) fn named(&self, name: &str) -> Option<DatasetId> {
        self.ids().find(|id| self[*id].name == name)
    }

    pub(crate) fn root(&self, kind: SubjectKind) -> Option<DatasetId> {
        self.ids().find(|id| self[*id].kind == Some(kind))
    }

    /// Whether a deletion passes down this link, while erasing subjects of the given kind or (with
    /// `None`) at expiry. Only its own flow takes a workspace; a workspace's flow may take accounts.
    pub(crate) fn cascades(&self, link: LinkId, erasing: Option<SubjectKind>) -> bool {
        self[link].on_delete == OnDelete::Delete
            && match self[self[link].child].kind {
                Some(SubjectKind::Workspace) => false,
                Some(SubjectKind::Account) => erasing == Some(SubjectKind::Workspace),
                None => true,
            }
    }

    /// For each dataset, whether a deletion that starts at `top` can reach it.
    pub(crate) fn reach(&self, top: DatasetId, erasing: Option<SubjectKind>) -> Vec<bool> {
        let mut reached = vec![false; self.datasets.len()];
        let mut pending = vec![top];
        while let Some(id) = pending.pop() {
            if !std::mem::replace(&mut reached[id.0], true) {
                let links = self[id].children.iter().filter(|link| self.cascades(**link, erasing));
                pending.extend(links.map(|link| self[*link].child));
            }
        }
        reached
    }

    pub(crate) fn has_child(&self, links: &[LinkId], row: Row) -> Cond {
        Cond::any(links.iter().map(|link| {
            let (link, child) = (&self[*link], row.next());
            Cond::exists(&self[link.child].table.sql(), child, link.joins(child, row))
        }))
    }

    fn is_link_column(&self, dataset: DatasetId, column: &str, except: Option<LinkId>) -> bool {
        let links = self[dataset].links.iter().filter(|link| Some(**link) != except);
        links.flat_map(|link| &self[*link].pairs).any(|pair| pair.child.name == column)
    }

    /// A shell keeps its links, so that later holds still reach what is below it.
    pub(crate) fn shell_rewrite(&self, id: DatasetId) -> Vec<Assignment> {
        let is_link = |rule: &&Assignment| self.is_link_column(id, &rule.column.name, None);
        self[id].rewrite.iter().filter(|rule| !is_link(rule)).cloned().collect()
    }

    /// The columns that clear a link. Part of a composite link may have to stay for another link.
    pub(crate) fn clearable(&self, id: LinkId) -> Vec<&Column> {
        let link = &self[id];
        let columns = link.pairs.iter().map(|pair| &pair.child);
        let is_shared = |column: &Column| self.is_link_column(link.child, &column.name, Some(id));
        columns
            .filter(|column| !column.not_null && !column.generated && !is_shared(column))
            .collect()
    }
}

impl Dataset {
    pub(crate) fn id_key(&self) -> Option<Key> {
        Key::new(self.table.sql(), &self.key)
    }

    pub(crate) fn id_value(&self, row: Row) -> Option<IdValue> {
        Some(self.id_key()?.of_row(row))
    }

    /// Tells the row from the others of its table, as text. `None` if the table has no key.
    pub(crate) fn key_text(&self, row: Row) -> Option<String> {
        let columns: Vec<_> = self.key.iter().map(|column| row.column(&column.name)).collect();
        let composite =
            || (!columns.is_empty()).then(|| format!("ROW({})::text", columns.join(", ")));
        self.id_value(row).map(|id| id.text).or_else(composite)
    }

    pub(crate) fn owner_links(&self, kind: SubjectKind) -> &[LinkId] {
        &self.owner_links[kind as usize]
    }

    /// Whether the rows are subjects of this kind, or have a chain to one.
    pub(crate) fn has_owner(&self, kind: SubjectKind) -> bool {
        self.kind == Some(kind) || !self.owner_links(kind).is_empty()
    }

    /// What a court order's period counts from.
    pub(crate) fn age(&self) -> &Clock {
        if self.clock.is_set() { &self.clock } else { &self.created }
    }

    pub(crate) fn is_anonymized(&self, row: Row) -> Cond {
        all_in_place(&self.rewrite, row)
    }

    pub(crate) fn is_past_floor(&self, row: Row) -> Cond {
        self.floor.map_or(Cond::TRUE, |floor| self.clock.elapsed(row, floor))
    }
}

impl Link {
    pub(crate) fn joins(&self, child: Row, parent: Row) -> Cond {
        Cond::all(self.pairs.iter().map(|pair| {
            let compared = pair.child_value(child);
            let mut parent = parent.column(&pair.parent.name);
            if compared.type_name != pair.parent.base_type {
                parent = format!("{parent}::{}", compared.type_name);
            }
            Cond::Sql(format!("{} = {parent}", compared.sql))
        }))
    }

    /// Whether the child names a parent at all.
    pub(crate) fn is_set(&self, child: Row) -> Cond {
        Cond::all(
            self.pairs
                .iter()
                .map(|pair| Cond::Sql(format!("{} IS NOT NULL", pair.child_value(child).sql))),
        )
    }

    /// The parent's id, read from the child.
    pub(crate) fn parent_id(&self, child: Row) -> Option<IdValue> {
        self.pairs.first().filter(|_| self.holds_id).map(|pair| pair.child_value(child))
    }
}

impl Pair {
    pub(crate) fn is_comparable(&self) -> bool {
        let (child, parent) = (self.child.kind(), self.parent.kind());
        let has_one_spelling =
            |kind: Kind| kind.is_text() || kind.is_number() || kind == Kind::Uuid;
        self.child.base_type == self.parent.base_type
            || (child.is_number() && parent.is_number())
            || (child.is_text() && has_one_spelling(parent))
            || (parent.is_text() && has_one_spelling(child))
    }

    /// Where the types differ, the cast goes towards text, since that can't fail.
    fn child_value(&self, row: Row) -> IdValue {
        let (child, parent) = (self.child.kind(), self.parent.kind());
        let (column, parent_type) = (row.column(&self.child.name), &self.parent.base_type);
        let value = |sql| IdValue::new(sql, &self.child, &self.parent);
        if child.is_text() && !parent.is_text() {
            IdValue { type_name: "text".to_owned(), ..value(column) }
        } else if parent.is_text() && child != parent {
            value(format!("{column}::text::{parent_type}"))
        } else {
            value(column)
        }
    }
}
