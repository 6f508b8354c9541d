//! What is withheld from the person concerned. Their extract and their receipt both go by this one rule.

mod columns;
mod shadows;

use std::collections::BTreeSet;

use lapse_advisor::guesses::{has_credentials, looks_confidential, may_have_copies};
use lapse_planner::model::{DatasetId, Link, LinkId, Model};
use lapse_policy::Policy;
use lapse_policy::quoting::key;
use serde::Serialize;

pub use self::shadows::Shadows;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Reason {
    Confidential,
    Excluded,
    Secret,
    History,
    Hold,
    Copy,
    Others,
    Parent,
}

impl Reason {
    pub fn in_words(self) -> &'static str {
        match self {
            Self::Confidential => "confidential",
            Self::Excluded => "excluded by the policy",
            Self::Secret => "may be a secret",
            Self::History => "may be history, with copies of what is withheld",
            Self::Hold => "may tell of a legal hold",
            Self::Copy => "may tell of what is withheld",
            Self::Others => "may be somebody else's",
            Self::Parent => "about a row that is left out",
        }
    }
}

/// Something that an extract lacks. Only the operator is told.
#[derive(Clone, Debug, Serialize)]
pub struct Omission {
    /// A dataset, or a column like `users.pin`.
    pub place: String,
    /// How many rows, values or files. `None` for a whole column.
    pub count: Option<i64>,
    pub reason: Reason,
    /// The line of the policy that would put it in, if there is one.
    pub line: Option<String>,
}

pub struct Disclosure<'a> {
    pub model: &'a Model,
    pub policy: &'a Policy,
    /// For each dataset, why none of its rows is given out.
    whole: Vec<Option<Omission>>,
}

impl<'a> Disclosure<'a> {
    pub fn new(model: &'a Model, policy: &'a Policy) -> Self {
        let mut this = Self { model, policy, whole: Vec::new() };
        this.whole = model.ids().map(|id| this.by_itself(id)).collect();
        let tops = model.ids().filter(|id| this.is_confidential(*id));
        let is_part = |link: &&Link| {
            link.on_delete.owns() && !link.is_conditional() && model[link.child].kind.is_none()
        };
        let parts =
            model.spread(tops, |id| model.links_into(id).filter(is_part).map(|link| link.child));
        for id in model.ids().filter(|id| parts[id.0]) {
            if !this.is_confidential(id) {
                this.whole[id.0] = Some(this.omit(id, Reason::Confidential, None));
            }
        }
        this
    }

    /// Why no row of the dataset is given out.
    pub fn of_dataset(&self, id: DatasetId) -> Option<&Omission> {
        self.whole[id.0].as_ref()
    }

    /// Whether the person isn't even told that it has rows of theirs.
    pub fn is_hidden(&self, id: DatasetId) -> bool {
        let may_be_named =
            self.declared(id).confidential == Some(false) || self.model[id].kind.is_some();
        self.is_confidential(id) || self.reason(id) == Some(Reason::Excluded) && !may_be_named
    }

    /// The links that make a row a part of a withheld row, a mention of one, or its history.
    pub fn withholding_links(&self) -> BTreeSet<LinkId> {
        self.links(|link| match self.reason(link.parent) {
            None => false,
            Some(_) if link.is_conditional() || self.is_history(link.child) => true,
            // The calls made with a key are no secret, though its value is.
            Some(reason) => link.on_delete.owns() && reason != Reason::Secret,
        })
    }

    pub(crate) fn declared(&self, id: DatasetId) -> &'a lapse_policy::Dataset {
        &self.policy.datasets[&self.model[id].name]
    }

    pub(crate) fn links(&self, passes: impl Fn(&Link) -> bool) -> BTreeSet<LinkId> {
        let all = self.model.datasets.iter().flat_map(|dataset| dataset.links.iter().copied());
        all.filter(|link| passes(&self.model[*link])).collect()
    }

    fn reason(&self, id: DatasetId) -> Option<Reason> {
        self.of_dataset(id).map(|omission| omission.reason)
    }

    fn is_confidential(&self, id: DatasetId) -> bool {
        self.reason(id) == Some(Reason::Confidential)
    }

    fn by_itself(&self, id: DatasetId) -> Option<Omission> {
        let (dataset, own) = (&self.model[id], self.declared(id));
        let is_open = own.extract.is_none() && dataset.kind.is_none();
        let is_named_so =
            looks_confidential(&dataset.name) || looks_confidential(&dataset.table.name);
        let may_be_confidential = own.extract != Some(true) && dataset.kind.is_none();
        let (reason, line) = match own.confidential {
            Some(true) => (Reason::Confidential, None),
            None if may_be_confidential && is_named_so => {
                (Reason::Confidential, Some("confidential = false"))
            }
            _ if dataset.is_credential => (Reason::Secret, None),
            _ if own.extract == Some(false) => (Reason::Excluded, Some("extract = true")),
            _ if is_open && has_credentials(&dataset.table) => {
                (Reason::Secret, Some("extract = true"))
            }
            _ if is_open && self.is_history(id) => (Reason::History, Some("extract = true")),
            _ => return None,
        };
        Some(self.omit(id, reason, line))
    }

    /// Besides its names, a typed link to a table with a trigger shows history.
    fn is_history(&self, id: DatasetId) -> bool {
        let is_written_by_trigger = |link: &Link| {
            let parent = &self.model[link.parent].table;
            let has_hooks = !(parent.update_hooks.is_empty() && parent.delete_hooks.is_empty());
            link.is_conditional() && !link.is_enforced && has_hooks
        };
        may_have_copies(&self.model[id].table) || self.model.links_of(id).any(is_written_by_trigger)
    }

    fn omit(&self, id: DatasetId, reason: Reason, line: Option<&str>) -> Omission {
        let name = &self.model[id].name;
        let line = line.map(|line| format!("datasets.{}.{line}", key(name)));
        Omission { place: name.clone(), count: None, reason, line }
    }
}
