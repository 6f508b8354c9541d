//! Which rows a request names.

use lapse_events::SubjectKind;
use lapse_events::SubjectKind::Account;

use crate::model::{Dataset, DatasetId, LinkId, Model, all_in_place};
use crate::sql::{Asked, Cond, Ids, Row, Within};

/// Which rows of the dataset are meant.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Aim {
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
        let is_listed =
            |id: DatasetId, row| Cond::any(model[id].id_value(row).map(|id| id.is_among(Ids)));
        match self.by {
            By::Id => is_listed(dataset, row),
            By::Owner(kind) => model.belongs_to(kind, (dataset, row), Ids),
            By::Link(link) => match (&model[link], model[link].parent_id(row)) {
                (_, Some(id)) => id.is_among(Ids),
                (link, None) => {
                    let is_theirs =
                        link.joins(row, row.next()).and(is_listed(link.parent, row.next()));
                    Cond::exists(&model[link.parent].table.sql(), row.next(), is_theirs)
                }
            },
            By::FormerMember => {
                let disabled = model.members.iter().flat_map(|members| &members.disable);
                model.belongs_to(Account, (dataset, row), Ids).and(all_in_place(disabled, row))
            }
        }
    }

    pub(crate) fn is_within(self, model: &Model, dataset: DatasetId, row: Row) -> Cond {
        Cond::all(self.within.map(|kind| model.belongs_to(kind, (dataset, row), Within)))
    }
}

impl Dataset {
    /// Whether the row was there at the request's time. One with no creation time was.
    pub(crate) fn existed(&self, row: Row) -> Cond {
        self.created.is_after(row, &Asked.to_string()).not()
    }
}
