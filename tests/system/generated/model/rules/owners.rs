//! Whose row is it?

use super::super::schema::{ACCOUNTS, Link, OnDelete, WORKSPACES, distance, leads_to};
use super::{Model, Set};

impl Model<'_> {
    /// The accounts or the workspaces, by the nearest of the links that the row has. With `surely`, an empty
    /// link is passed over only on a way to a workspace that doesn't lead through an account.
    pub(super) fn owners(&self, row: usize, root: usize, surely: bool) -> Set {
        let (own, table) = (&self.rows[&row], self.table(row));
        if own.table == root {
            return [row].into();
        }
        let ranked = table.links.iter().enumerate().filter(|(_, link)| link.owns()).filter_map(
            |(place, link)| {
                Some((
                    (
                        root == WORKSPACES && table.via != Some(place),
                        distance(self.tables, link.to, root)?,
                    ),
                    place,
                ))
            },
        );
        let ranked = Vec::from_iter(ranked);
        let decides = |(rank, place): &&(_, usize)| {
            let is_doubtful = surely && (root == ACCOUNTS || table.links[*place].to == ACCOUNTS);
            ranked.iter().filter(|(other, _)| other < rank).all(|(_, nearer)| match is_doubtful {
                true => table.links[*nearer].is_typed && own.kind != *nearer,
                false => own.parents[*nearer].is_none(),
            })
        };
        let parents = ranked.iter().filter(decides).filter_map(|(_, place)| own.parents[*place]);
        parents.flat_map(|parent| self.owners(parent, root, surely)).collect()
    }

    /// Whether a `keep` link to an account or a workspace has the row outlive the erasure that comes by this other link.
    pub(super) fn is_record(&self, row: usize, came_by: &Link, subject: usize) -> bool {
        let (own, table) = (&self.rows[&row], self.table(row));
        let is_the_workspaces =
            |link: &Link| link.on_delete == OnDelete::Delete && link.to != ACCOUNTS;
        let is_direct =
            subject < 2 && leads_to(self.tables, came_by.to, WORKSPACES, &is_the_workspaces);
        let root = if is_direct { WORKSPACES } else { ACCOUNTS };
        let decides = |place| {
            !is_direct || table.via.is_none_or(|via| via == place || own.parents[via].is_none())
        };
        let keeps = |(place, link): (usize, &Link)| {
            link.to == root
                && link.on_delete == OnDelete::Keep
                && own.parents[place].is_some()
                && decides(place)
        };
        came_by.to > ACCOUNTS && !table.is_credential && table.links.iter().enumerate().any(keeps)
    }

    /// Whether another workspace keeps the row from this subject's erasure.
    pub(super) fn is_foreign(&self, row: usize, subject: usize) -> bool {
        let mut others = self.owners(row, WORKSPACES, false);
        let is_shared = others.remove(&subject);
        subject < 2 && others.iter().any(|other| !is_shared || !self.erasing.contains(other))
    }

    /// Whether the row's going would change one that is in a workspace which it is not in.
    pub(super) fn has_child_abroad(&self, row: usize) -> bool {
        self.children(row).into_iter().any(|(child, _, link)| {
            let follows =
                link.on_delete == OnDelete::Delete && self.table(child).delete_after.is_none();
            (follows || link.on_delete == OnDelete::Anonymize)
                && !self
                    .owners(child, WORKSPACES, false)
                    .is_subset(&self.owners(row, WORKSPACES, false))
                && !self.is_past_order(child, true)
        })
    }
}
