//! The policy with every name resolved against the catalog.

use std::ops::Index;

use lapse_events::SubjectKind;
use lapse_policy::{OnDelete, Period, Problem, Setting};

use crate::assignment::{Assignment, Value, all_in_place};
use crate::catalog::{Column, Table};
use crate::clock::Clock;
use crate::key::{IdValue, Key};
use crate::link::{Link, Pair};
use crate::quirks::Quirk;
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
    pub(crate) declared_members: Option<DatasetId>,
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
    /// The parents that the policy names, whether or not the links resolve.
    pub(crate) declared_parents: Vec<DatasetId>,
    /// A name that doesn't resolve, and leaves unknown whose the rows are or what protects them.
    pub(crate) fault: Option<Problem>,
    /// One that matters only where the rows themselves are changed.
    pub(crate) own_fault: Option<Problem>,
    pub(crate) table: Table,
    pub(crate) quirks: Vec<Quirk>,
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
    pub(crate) drops_partitions: bool,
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
    /// What is wrong with the policy. A task refuses to run while one of its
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

    /// Whether the database itself sees to it that the link finds at most one row.
    pub(crate) fn has_one_parent(&self, link: LinkId) -> bool {
        let (link, table) = (&self[link], &self[self[link].parent].table);
        let is_same_type =
            link.pairs.iter().all(|pair| pair.child.base_type == pair.parent.base_type);
        let is_linked = |name: &String| link.pairs.iter().any(|pair| pair.parent.name == *name);
        let is_unique = table.partitions.is_empty()
            && table.unique.iter().any(|columns| columns.iter().all(is_linked));
        link.is_enforced && is_unique && is_same_type && !link.ignores_case
    }

    pub(crate) fn has_child(&self, links: &[LinkId], row: Row) -> Cond {
        Cond::any(links.iter().map(|link| {
            let (link, child) = (&self[*link], row.next());
            Cond::exists(&self[link.child].table.sql(), child, link.joins(child, row))
        }))
    }

    /// A shell keeps its links, so that later holds still reach what is below it.
    pub(crate) fn shell_rewrite(&self, id: DatasetId) -> Vec<Assignment> {
        let pairs = || self[id].links.iter().flat_map(|link| &self[*link].pairs);
        let spare_links = |rule: &Assignment| {
            let mut linked = pairs().filter(|pair| pair.child.name == rule.column.name).peekable();
            let value = match &rule.value {
                value if linked.peek().is_none() => value.clone(),
                Value::Paths(paths) => {
                    let linked: Vec<_> = linked.map(|pair| pair.path.as_ref()).collect();
                    Value::Paths(
                        paths
                            .iter()
                            .filter(|(path, _)| !linked.contains(&Some(path)))
                            .cloned()
                            .collect(),
                    )
                }
                _ => return None,
            };
            Some(Assignment { column: rule.column.clone(), value })
        };
        self[id].rewrite.iter().filter_map(spare_links).collect()
    }

    /// What clears a link. Part of a composite link may have to stay for another link.
    pub(crate) fn clearing(&self, id: LinkId) -> Vec<Assignment> {
        let link = &self[id];
        // Links that apply to different rows share a column in name only.
        let others =
            self[link.child].links.iter().filter(|other| **other != id).map(|other| &self[*other]);
        let others = others.filter(|other| other.when.is_empty() || link.when.is_empty());
        let is_shared = |pair: &Pair| {
            others
                .clone()
                .flat_map(|other| &other.pairs)
                .any(|other| (&other.child.name, &other.path) == (&pair.child.name, &pair.path))
        };
        let clear = |pair: &Pair| {
            let value = match (&pair.path, &link.ghost) {
                (Some(path), ghost) => {
                    Value::Paths(vec![(path.clone(), serde_json::json!(ghost).to_string())])
                }
                (None, Some(ghost)) => Value::Constant(ghost.to_string()),
                (None, None) if pair.child.not_null => return None,
                (None, None) => Value::Null,
            };
            (!pair.child.generated && !is_shared(pair))
                .then(|| Assignment { column: pair.child.clone(), value })
        };
        link.pairs.iter().filter_map(clear).collect()
    }

    /// The links into a dataset that its own anonymizing would cut, such as one by mail address.
    pub(crate) fn links_cut_by_rewrite(&self, id: DatasetId) -> Vec<LinkId> {
        let is_rewritten =
            |pair: &Pair| self[id].rewrite.iter().any(|rule| rule.column.name == pair.parent.name);
        self[id]
            .children
            .iter()
            .copied()
            .filter(|link| self[*link].pairs.iter().any(is_rewritten))
            .collect()
    }

    /// For each dataset, whether a row that a deletion reaches may have to stay, whole or as a shell.
    pub(crate) fn may_stay(&self) -> Vec<bool> {
        let is_retained = |dataset: &Dataset| dataset.immutable || dataset.floor.is_some();
        let keepers = self
            .links
            .iter()
            .filter(|link| link.on_delete == OnDelete::Keep || is_retained(&self[link.child]));
        let retained = self.ids().filter(|id| is_retained(&self[*id]));
        let (mut stays, mut pending) = (
            vec![false; self.datasets.len()],
            Vec::from_iter(keepers.map(|link| link.parent).chain(retained)),
        );
        while let Some(id) = pending.pop() {
            if !std::mem::replace(&mut stays[id.0], true) {
                pending.extend(
                    self[id]
                        .links
                        .iter()
                        .map(|link| &self[*link])
                        .filter(|link| link.on_delete.owns())
                        .map(|link| link.parent),
                );
            }
        }
        stays
    }
}

impl Dataset {
    pub(crate) fn always_has(&self, column: &Column) -> bool {
        column.not_null && !self.quirks.contains(&Quirk::MayLackValue(column.name.clone()))
    }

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
