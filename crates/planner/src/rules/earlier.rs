//! What a policy that has been replaced still keeps. For a day, a row that only the new policy makes due stays, so that
//! going back loses nothing.
//!
//! A row expires once both policies say so. A row that the earlier one kept from an erasure or a request, by a floor or
//! by a link's fate, is protected like a held one.

use chrono::NaiveDateTime;
use lapse_events::SubjectKind;
use lapse_policy::{self as policy, OnDelete, Period, Policy};

use crate::model::{Dataset, DatasetId, LinkId, Model, Span};
use crate::sql::{Cond, Now, ROW, Row};

pub struct Earlier {
    /// In UTC.
    pub until: NaiveDateTime,
    pub(super) model: Model,
    /// One for each dataset of the new policy.
    changes: Vec<Change>,
    /// The graces that were longer.
    graces: Vec<(SubjectKind, Period)>,
    /// Whether it took fewer accounts for inactive, or none.
    pub spared_inactive: bool,
}

/// How a dataset's rules have become harsher.
#[derive(Default, PartialEq)]
struct Change {
    deletion: Expiry,
    anonymizing: Expiry,
    /// The earlier dataset, if its floor or its `immutable` kept more.
    retained_as: Option<DatasetId>,
    harsher_links: Vec<LinkId>,
    new_links: Vec<LinkId>,
    /// The links into this dataset that no longer pin its rows.
    unpinned: Vec<LinkId>,
}

#[derive(Clone, Copy, Default, PartialEq)]
pub(super) enum Expiry {
    #[default]
    NoSooner,
    /// The period of this earlier dataset has to have passed too.
    Sooner(DatasetId),
    /// The two can't be compared row by row, so every row waits.
    Different,
}

/// A policy, bound to today's catalog.
type Bound<'a> = (&'a Policy, &'a Model);

impl Earlier {
    /// `None` if the new policy makes no row due any sooner.
    pub fn new(old: (&Policy, Model), new: Bound, until: NaiveDateTime) -> Option<Self> {
        let ((old_policy, model), (policy, current)) = (old, new);
        let pair = Pair { old: (old_policy, &model), new };
        let mut changes = Vec::from_iter(current.ids().map(|id| pair.change(id)));
        for top in current.ids().filter(|id| current[*id].delete_after.is_some()) {
            if pair.takes_more_along(top, &changes) {
                changes[top.0].deletion = Expiry::Different;
            }
        }
        let graces = old_policy.roots().filter_map(|(kind, root)| {
            (!lasts_as_long(Some(policy.root(kind)?.grace), Some(root.grace)))
                .then_some((kind, root.grace))
        });
        let graces = Vec::from_iter(graces);
        let spared_inactive = policy.account.inactive.as_ref().is_some_and(|new| {
            let old = old_policy.account.inactive.as_ref();
            old.is_none_or(|old| {
                old.clock != new.clock || !lasts_as_long(Some(new.after), Some(old.after))
            })
        });
        let is_harsher = spared_inactive
            || !graces.is_empty()
            || changes.iter().any(|own| *own != Change::default());
        is_harsher.then_some(Self { until, model, changes, graces, spared_inactive })
    }

    pub fn longer_grace(&self, kind: SubjectKind) -> Option<Period> {
        self.graces.iter().find(|(own, _)| *own == kind).map(|(_, grace)| *grace)
    }

    /// Whether erasures now reach rows that they knew nothing of.
    pub fn lacks_links(&self) -> bool {
        self.changes.iter().any(|change| !change.new_links.is_empty())
    }

    pub(super) fn has_ended(&self) -> Cond {
        Cond::Sql(format!("{Now} >= timestamp '{}'", self.until))
    }

    pub(super) fn expiry(&self, id: DatasetId, deletes: bool) -> Expiry {
        if deletes { self.changes[id.0].deletion } else { self.changes[id.0].anonymizing }
    }

    pub(super) fn keeps_any(&self) -> bool {
        self.changes.iter().any(|own| {
            own.retained_as.is_some() || !own.harsher_links.is_empty() || !own.unpinned.is_empty()
        })
    }

    /// Whether only the earlier policy keeps the row from an erasure, a request or a cascade.
    pub(super) fn keeps(&self, current: &Model, id: DatasetId, row: Row) -> Cond {
        let change = &self.changes[id.0];
        let is_retained = |own: &Dataset| match own.immutable {
            true => Cond::TRUE,
            false => own.is_past_floor(row).not(),
        };
        let is_freed = |old| is_retained(&self.model[old]).and(is_retained(&current[id]).not());
        let linked = change.harsher_links.iter().map(|link| current[*link].is_set(row));
        Cond::any(
            change
                .retained_as
                .map(is_freed)
                .into_iter()
                .chain(linked)
                .chain([current.has_child(&change.unpinned, row)]),
        )
        .and(self.has_ended().not())
    }
}

struct Pair<'a> {
    old: Bound<'a>,
    new: Bound<'a>,
}

impl Pair<'_> {
    /// Goes by the table or, if that has been renamed, by the dataset's name.
    fn predecessor(&self, id: DatasetId) -> Option<DatasetId> {
        let (old, own) = (self.old.1, &self.new.1[id]);
        let by_table =
            Some(own.table.oid).filter(|oid| *oid != 0).and_then(|oid| old.stored_in(oid));
        by_table.or(old.named(&own.name).filter(|id| old[*id].table.oid == 0))
    }

    fn change(&self, id: DatasetId) -> Change {
        let (new, before) = (&self.new.1[id], self.predecessor(id));
        let declared = &self.new.0.datasets[&new.name];
        let old_declared = before.map(|id| &self.old.0.datasets[&self.old.1[id].name]);
        let mut change = Change {
            deletion: self.expiry(id, |own| &own.delete_after),
            anonymizing: self.expiry(id, |own| &own.anonymize_after),
            ..Change::default()
        };
        if let Some((id, old)) = before.zip(old_declared) {
            let is_as_long = |floor| {
                declared.keep_at_least.is_some_and(|own| lasts_as_long(Some(own), Some(floor)))
            };
            let keeps_floor = old
                .keep_at_least
                .is_none_or(|floor| is_as_long(floor) && self.old.1[id].clock == new.clock);
            change.retained_as =
                (!declared.immutable && (old.immutable || !keeps_floor)).then_some(id);
            if old.delete_only_anonymized && !declared.delete_only_anonymized {
                change.deletion = Expiry::Different;
            }
            if new.anonymize_after.is_some()
                && declared.anonymize.keys().any(|name| !old.anonymize.contains_key(name))
            {
                change.anonymizing = Expiry::Different;
            }
        }
        let has_pinned = |link: &LinkId| {
            let (link, old) = (&self.new.1[*link], self.old.1);
            let mut earlier =
                self.predecessor(link.child).into_iter().flat_map(|id| old.links_of(id));
            !link.pins
                && earlier.any(|own| {
                    own.pins
                        && !own.is_for_strays()
                        && own.columns() == link.columns()
                        && Some(own.parent) == before
                        && own.applies(ROW) == link.applies(ROW)
                })
        };
        change.unpinned = new.children.iter().copied().filter(has_pinned).collect();
        let links = self.new.1.declared_links(id).filter(|_| new.fault.is_none());
        for (link, own) in links.map(|(index, link)| (link, &declared.links[index])) {
            let parent = self.predecessor(self.new.1[link].parent).map(|id| &self.old.1[id].name);
            let is_alike = |old: &&policy::Link| {
                (&old.column, &old.path, Some(&old.to)) == (&own.column, &own.path, parent)
            };
            let alike =
                Vec::from_iter(old_declared.iter().flat_map(|old| &old.links).filter(is_alike));
            let same = alike.iter().find(|old| old.when == own.when);
            let is_milder = |old: &&policy::Link| {
                harshness(old.on_delete) < harshness(own.on_delete)
                    || own.owns_parent && !old.owns_parent
            };
            if same.map_or(alike.iter().any(is_milder), is_milder) {
                change.harsher_links.push(link);
            } else if same.is_none() && (own.on_delete != OnDelete::Keep || own.owns_parent) {
                change.new_links.push(link);
            }
        }
        change
    }

    fn expiry(&self, id: DatasetId, span: impl Fn(&Dataset) -> &Option<Span>) -> Expiry {
        let new = &self.new.1[id];
        let Some(own) = span(new).as_ref().filter(|own| !matches!(own, Span::Fixed(None))) else {
            return Expiry::NoSooner;
        };
        let Some(before) = self.predecessor(id) else { return Expiry::Different };
        let old = &self.old.1[before];
        // The earlier condition may name a column that has gone since, so it is never run.
        let text = |own: &Dataset| own.expire_if.as_ref().map(|condition| condition.text.clone());
        if old.fault.is_some() || old.expire_if.is_some() && text(old) != text(new) {
            return Expiry::Different;
        }
        let is_as_long = match (own, span(old)) {
            (Span::Fixed(own), Some(Span::Fixed(old))) => lasts_as_long(*own, *old),
            (Span::Setting(name, own), Some(Span::Setting(old_name, old))) => {
                let bounds = [(own.min, old.min), (own.max, old.max)];
                name == old_name
                    && lasts_as_long(own.default.0, old.default.0)
                    && bounds.into_iter().all(|(own, old)| lasts_as_long(Some(own), Some(old)))
            }
            _ => false,
        };
        if is_as_long && old.clock == new.clock { Expiry::NoSooner } else { Expiry::Sooner(before) }
    }

    /// Whether an expired row now takes rows along that it didn't: by a new link, or since they have lost their period.
    fn takes_more_along(&self, top: DatasetId, changes: &[Change]) -> bool {
        let (old, model) = (self.old.1, self.new.1);
        let reached = model.full_reach(top, None);
        let is_reached = |link: &LinkId| {
            let link = &model[*link];
            reached[link.parent.0] && (!link.owns_parent || reached[link.child.0])
        };
        let has_lost_period = |id: DatasetId| {
            let had_one = self.predecessor(id).is_some_and(|id| old[id].delete_after.is_some());
            reached[id.0] && had_one && model[id].delete_after.is_none()
        };
        changes.iter().flat_map(|change| &change.new_links).any(is_reached)
            || model.ids().any(has_lost_period)
    }
}

/// `None` is for ever.
fn lasts_as_long(own: Option<Period>, other: Option<Period>) -> bool {
    own.is_none_or(|own| {
        other.is_some_and(|other| other == own || other.is_always_shorter_than(own))
    })
}

fn harshness(fate: OnDelete) -> u8 {
    match fate {
        OnDelete::Keep => 0,
        OnDelete::Detach => 1,
        OnDelete::Anonymize => 2,
        OnDelete::Delete => 3,
    }
}
