//! The parents that are plainly their children's: a postal address, or the blob behind an attachment.

use lapse_policy::OnDelete;

use super::proposal::{Basis, Doubt, Drafter, Link};
use crate::guesses::{ends_in, has_column, mentions};

impl Drafter<'_> {
    pub(super) fn choose_owners(&mut self) {
        for parent in 0..self.tables.len() {
            let is_erased = self.erased();
            let is_pointer = |link: &Link| {
                link.parent == parent
                    && matches!(link.basis, Basis::ForeignKey { .. })
                    && !self.is_part_of(link.child, parent)
                    && !mentions(&self.tables[link.child].name, "variant")
            };
            let pointers = self.find_places(is_pointer);
            let loses_pointers = pointers.iter().any(|(child, _)| is_erased[*child]);
            if is_erased[parent] || !self.may_be_owned(parent) || !loses_pointers {
                continue;
            }
            for (child, index) in pointers {
                let link = &mut self.links[child][index];
                (link.on_delete, link.owns_parent) = (OnDelete::Keep, is_erased[child]);
                (link.reason, link.doubt) = (None, link.owns_parent.then_some(Doubt::Owned));
            }
        }
    }

    /// A row that names an account or a workspace itself is somebody's already.
    fn may_be_owned(&self, parent: usize) -> bool {
        let table = self.tables[parent];
        let is_postal = ends_in(&table.name, "address")
            && has_column(table, "street city zip postcode postal line1");
        (is_postal || ends_in(&table.name, "blob"))
            && !table.primary_key.is_empty()
            && !self.links[parent].iter().any(|link| self.is_root(link.parent))
    }
}
