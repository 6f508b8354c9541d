//! What each of the draft's links does when its parent goes. It deletes only where the row is plainly the
//! parent's, and in doubt it keeps.

use lapse_policy::OnDelete;

use super::proposal::{Basis, Doubt, Draft, Link};
use crate::guesses::{Role, ends_in, has_credentials, has_records, mentions};

/// Whether the link deletes, and why.
#[derive(Clone, Copy)]
enum Choice {
    Delete(Option<&'static str>, Option<Doubt>),
    /// Detaches if it can, and keeps otherwise.
    Spare(&'static str, Option<Doubt>),
    Keep(&'static str, Option<Doubt>),
}

/// How erasures could reach each table, and whether it holds records.
struct Reach {
    goes_with_account: Vec<bool>,
    /// Whether a workspace's erasure reaches it without passing an account.
    goes_with_workspace: Vec<bool>,
    is_record: Vec<bool>,
}

impl Draft<'_> {
    pub(super) fn choose_actions(&mut self) {
        let reach = self.reach();
        for child in 0..self.tables.len() {
            for index in 0..self.links[child].len() {
                self.settle(child, index, self.choice(child, &self.links[child][index], &reach));
            }
        }
        self.break_cycles();
        self.choose_owners();
        let is_erased = self.erased();
        self.lists.retain(|(_, link)| is_erased[link.parent]);
        for link in self.links.iter_mut().flatten().filter(|link| !is_erased[link.parent]) {
            (link.on_delete, link.reason, link.doubt) = (OnDelete::Keep, None, None);
        }
    }

    fn reach(&self) -> Reach {
        let is_firm = |child: usize, link: &Link| {
            !self.is_root(child) && (link.cascades() || !self.is_optional(child, link))
        };
        let records = (0..self.tables.len())
            .filter(|place| !self.is_root(*place) && has_records(self.tables[*place]));
        // An invoice's lines are part of it.
        let is_record = self
            .below(records, |child, link| !self.is_root(child) && !self.is_optional(child, link));
        let mut reach = Reach {
            goes_with_workspace: self.below(self.workspace.map(|root| root.table), is_firm),
            goes_with_account: Vec::new(),
            is_record,
        };
        reach.goes_with_account = self.below([self.account.table], |child, link| {
            match link.parent == self.account.table {
                true => {
                    !self.is_root(child)
                        && !reach.is_record[child]
                        && matches!(self.for_account(child, link, &reach), Choice::Delete(..))
                }
                false => is_firm(child, link),
            }
        });
        reach
    }

    fn choice(&self, child: usize, link: &Link, reach: &Reach) -> Choice {
        let is_unproven = match link.basis {
            // A column may resemble a table's name by chance. One like `user_id` is believed unless the data
            // contradicts it.
            Basis::Name(is_borne_out) => !is_borne_out.unwrap_or(self.is_root(link.parent)),
            _ => false,
        };
        let choice = match () {
            () if is_unproven => {
                return Choice::Keep("only the name suggests this link", Some(Doubt::Stays));
            }
            () if self.is_root(child) => self.for_root(child, link),
            () if reach.is_record[child] => Choice::Keep(
                "these look like records that the law has you keep",
                self.is_root(link.parent).then_some(Doubt::Records),
            ),
            () if link.parent == self.account.table => self.for_account(child, link, reach),
            () => self.for_other(child, link, reach),
        };
        match (choice, &link.basis) {
            (Choice::Delete(..), Basis::Name(None)) => {
                Choice::Delete(Some("no foreign key, and no data to go by"), Some(Doubt::ByName))
            }
            (Choice::Delete(..), Basis::Name(_)) => {
                Choice::Delete(Some("no foreign key, but the values match"), Some(Doubt::ByName))
            }
            (Choice::Delete(..), Basis::Type(..)) => {
                Choice::Delete(Some("this type occurs in the data"), Some(Doubt::ByName))
            }
            _ => choice,
        }
    }

    fn for_root(&self, child: usize, link: &Link) -> Choice {
        let is_to_workspace =
            child == self.account.table && self.is_root(link.parent) && link.parent != child;
        let is_a_choice = link
            .columns
            .iter()
            .any(|name| mentions(name, "current default last active primary selected"));
        let is_firm =
            link.cascades() || self.role(link) == Role::Namesake && !self.is_optional(child, link);
        match is_to_workspace && is_firm && !is_a_choice {
            true => Choice::Delete(
                (!link.cascades()).then_some("each account is in one workspace"),
                None,
            ),
            false => Choice::Spare("accounts and workspaces go only when they ask", None),
        }
    }

    fn for_account(&self, child: usize, link: &Link, reach: &Reach) -> Choice {
        let (table, role) = (self.tables[child], self.role(link));
        let is_main = self.main_link(child).is_some_and(|main| std::ptr::eq(main, link));
        let is_one_to_one = table.unique.contains(&link.columns);
        match role {
            Role::Actor => Choice::Spare("it names somebody who acted on the row", None),
            Role::Maker if !(is_main && link.cascades()) => Choice::Spare(
                "it names who made the row, perhaps for others",
                is_main.then_some(Doubt::Optional),
            ),
            // Beside a link that says whose the row is, one that may be NULL only mentions somebody.
            _ if link.cascades()
                && (is_main
                    || self.main_link(child).is_none()
                    || !self.is_optional(child, link)) =>
            {
                Choice::Delete(
                    None,
                    (!is_main && self.has_content(child)).then_some(Doubt::TakesOthers),
                )
            }
            _ if !is_main => Choice::Spare("the row is somebody else's", None),
            _ if has_credentials(table) => Choice::Delete(Some("credentials"), None),
            _ if self.is_optional(child, link) => {
                Choice::Spare("the row can do without its account", Some(Doubt::Optional))
            }
            Role::Unknown if !is_one_to_one => {
                Choice::Keep("the name doesn't say that the row is theirs", Some(Doubt::Stays))
            }
            _ if self.is_shared_in_workspace(child, reach) => {
                Choice::Keep("other members have rows below it", Some(Doubt::Stays))
            }
            _ => Choice::Delete(None, None),
        }
    }

    /// For a link to the workspaces, or to a table that is no root.
    fn for_other(&self, child: usize, link: &Link, reach: &Reach) -> Choice {
        let is_personal = reach.goes_with_account[link.parent];
        let is_anothers = is_personal && self.has_own_account(child);
        let is_a_mention =
            link.columns.iter().any(|name| mentions(name, "last latest current default previous"));
        let is_rival = |other: &&Link| {
            let is_alike = if is_personal {
                reach.goes_with_account[other.parent]
            } else {
                other.parent == link.parent
            };
            let is_another_type =
                matches!(other.basis, Basis::Type(..)) && other.columns == link.columns;
            !std::ptr::eq(*other, link)
                && is_alike
                && !is_another_type
                && other.parent != self.account.table
                && !self.is_optional(child, other)
        };
        let is_named_for = |link: &Link| match is_personal {
            true => {
                self.is_part_of(child, link.parent)
                    || ends_in(
                        &self.tables[link.parent].name,
                        "profile member membership enrollment participant",
                    )
            }
            false => self.role(link) == Role::Namesake,
        };
        let has_rival = self.links[child]
            .iter()
            .filter(is_rival)
            .any(|other| is_named_for(other) || !is_named_for(link));
        match () {
            () if is_a_mention => Choice::Spare("it only points at a row", None),
            () if link.cascades() => {
                let takes_others = is_anothers && self.has_content(child);
                match takes_others && self.is_optional(child, link) {
                    true => Choice::Spare("the row has an owner of its own", None),
                    false => Choice::Delete(None, takes_others.then_some(Doubt::TakesOthers)),
                }
            }
            () if self.is_optional(child, link) => {
                let is_its_workspace =
                    self.is_root(link.parent) && self.role(link) == Role::Namesake;
                Choice::Spare(
                    "the row can do without it",
                    is_its_workspace.then_some(Doubt::Optional),
                )
            }
            () if is_anothers || has_rival => {
                Choice::Keep("the row may be somebody else's", Some(Doubt::Shared))
            }
            () => Choice::Delete(None, None),
        }
    }

    fn settle(&mut self, child: usize, index: usize, choice: Choice) {
        let link = &self.links[child][index];
        let (on_delete, reason, doubt) = match choice {
            Choice::Delete(reason, doubt) => (OnDelete::Delete, reason, doubt),
            Choice::Keep(reason, doubt) => (OnDelete::Keep, Some(reason), doubt),
            Choice::Spare(reason, _) if !self.can_clear(child, link) => {
                (OnDelete::Keep, Some(reason), (!self.is_root(child)).then_some(Doubt::Stays))
            }
            Choice::Spare(..) if self.is_needed(child, link) => {
                (OnDelete::Keep, Some("a constraint may need the link"), Some(Doubt::Needed))
            }
            Choice::Spare(_, None)
                if matches!(link.basis, Basis::ForeignKey { sets_null: true, .. }) =>
            {
                (OnDelete::Detach, None, None)
            }
            Choice::Spare(reason, doubt) => (OnDelete::Detach, Some(reason), doubt),
        };
        let link = &mut self.links[child][index];
        (link.on_delete, link.reason, link.doubt) = (on_delete, reason, doubt);
    }

    /// Stops links from deleting until no cycle is left, starting with those that can be cleared.
    fn break_cycles(&mut self) {
        let mut all = Vec::from_iter(self.all_links().map(|(child, index, _)| (child, index)));
        all.sort_by_key(|(child, index)| !self.can_clear(*child, &self.links[*child][*index]));
        let deletes = |_, link: &Link| link.on_delete == OnDelete::Delete;
        for (child, index) in all {
            let link = &self.links[child][index];
            if deletes(child, link)
                && link.parent != child
                && self.below([child], deletes)[link.parent]
            {
                self.settle(child, index, Choice::Spare("it closes a cycle", None));
            }
        }
    }

    /// Whether other members have rows below the table, as in a team's room. If it went with its account, the link from
    /// their rows would have to keep them, and the workspace's erasure would then leave them too.
    fn is_shared_in_workspace(&self, table: usize, reach: &Reach) -> bool {
        let Some(workspace) = self.workspace.map(|root| root.table) else { return false };
        let is_in_workspace = |child: usize| {
            self.links[child]
                .iter()
                .any(|link| link.parent == workspace && !self.is_optional(child, link))
        };
        let is_below = self.below([table], |child, link| {
            !self.is_root(child) && !link.cascades() && !self.is_optional(child, link)
        });
        let is_stranded = |child: usize| {
            is_below[child]
                && child != table
                && self.has_own_account(child)
                && !is_in_workspace(child)
        };
        reach.goes_with_workspace[table]
            && !is_in_workspace(self.account.table)
            && (0..self.tables.len()).any(is_stranded)
    }
}
