//! Which rows a request names.

use lapse_events::SubjectKind::{self, Account};

use crate::model::{Dataset, DatasetId, Link, LinkId, Model, all_in_place};
use crate::sql::{Asked, Cond, Ids, Row, Within};

/// Which rows of the dataset are meant.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Aim {
    pub(crate) by: By,
    /// The kind of owner that the rows must have in `$within`.
    pub(crate) within: Option<SubjectKind>,
}

/// What `$ids` name.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum By {
    Id,
    Owner(SubjectKind),
    /// The account at the end of this link.
    Link(LinkId),
    /// The account of a membership that is still disabled. One enabled since is a new invitation.
    FormerMember,
}

impl Aim {
    pub(crate) fn reaches(self, model: &Model, dataset: DatasetId, row: Row) -> Cond {
        self.names(model, dataset, row).and(self.is_within(model, dataset, row))
    }

    pub(crate) fn names(self, model: &Model, dataset: DatasetId, row: Row) -> Cond {
        match self.by {
            By::Id => model[dataset].is_given(row),
            By::Owner(kind) => model.belongs_to(kind, dataset, row, Ids),
            By::Link(link) => model.names_given(&model[link], row),
            By::FormerMember => {
                let disabled = model.members.iter().flat_map(|members| &members.disable);
                model.belongs_to(Account, dataset, row, Ids).and(all_in_place(disabled, row))
            }
        }
    }

    pub(crate) fn is_within(self, model: &Model, dataset: DatasetId, row: Row) -> Cond {
        Cond::all(self.within.map(|kind| model.belongs_to(kind, dataset, row, Within)))
    }
}

impl Model {
    /// Whether the child's parent by this link is one of `$ids`.
    pub(crate) fn names_given(&self, link: &Link, child: Row) -> Cond {
        link.names_one_of(child, Ids).unwrap_or_else(|| {
            self.any_parent(link, child, self[link.parent].is_given(child.next()))
        })
    }
}

impl Dataset {
    fn is_given(&self, row: Row) -> Cond {
        Cond::any(self.id_value(row).map(|id| id.is_among(Ids)))
    }

    /// Whether the row was there at the request's time. One with no creation time was.
    pub(crate) fn existed(&self, row: Row) -> Cond {
        self.created.is_after(row, &Asked.to_string()).not()
    }
}
