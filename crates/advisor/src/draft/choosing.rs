//! What each of the draft's links does when its parent goes. It deletes only where the row is plainly the
//! parent's, and in doubt it keeps.

use lapse_policy::OnDelete;

use self::Choice::{Delete, Keep, Spare};
use super::proposal::{Basis, Doubt, Drafter, Link};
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

impl Drafter<'_> {
    pub(super) fn choose_actions(&mut self) {
        let reach = self.reach();
        for (child, index) in self.find_places(|_| true) {
            self.settle(child, index, self.choice(&self.links[child][index], &reach));
        }
        self.break_cycles();
        self.choose_owners();
        let is_erased = self.erased();
        self.lists.retain(|link| is_erased[link.parent]);
        for link in self.links.iter_mut().flatten().filter(|link| !is_erased[link.parent]) {
            (link.on_delete, link.reason, link.doubt) = (OnDelete::Keep, None, None);
        }
    }

    fn reach(&self) -> Reach {
        let is_firm =
            |link: &Link| !self.is_root(link.child) && (link.cascades() || !link.is_optional);
        let records = (0..self.tables.len())
            .filter(|place| !self.is_root(*place) && has_records(self.tables[*place]));
        let mut reach = Reach {
            goes_with_workspace: self.below(self.workspace.map(|root| root.table), is_firm),
            goes_with_account: Vec::new(),
            // An invoice's lines are part of it.
            is_record: self.below(records, |link| !self.is_root(link.child) && !link.is_optional),
        };
        reach.goes_with_account = self.below([self.account.table], |link| {
            if link.parent != self.account.table {
                return is_firm(link);
            }
            let may_go = !self.is_root(link.child) && !reach.is_record[link.child];
            may_go && matches!(self.for_account(link, &reach), Delete(..))
        });
        reach
    }

    fn choice(&self, link: &Link, reach: &Reach) -> Choice {
        let is_to_root = self.is_root(link.parent);
        // A column may resemble a table's name by chance. One like `user_id` is believed unless the data
        // contradicts it.
        if matches!(link.basis, Basis::Name(is_borne_out) if !is_borne_out.unwrap_or(is_to_root)) {
            return Keep("only the name suggests this link", Some(Doubt::Stays));
        }
        let choice = match () {
            () if self.is_root(link.child) => self.for_root(link),
            () if reach.is_record[link.child] => Keep(
                "these look like records that the law has you keep",
                is_to_root.then_some(Doubt::Records),
            ),
            () if link.parent == self.account.table => self.for_account(link, reach),
            () => self.for_other(link, reach),
        };
        let reason = match (choice, &link.basis) {
            (Delete(..), Basis::Name(None)) => "no foreign key, and no data to go by",
            (Delete(..), Basis::Name(_)) => "no foreign key, but the values match",
            (Delete(..), Basis::Type(..)) => "this type occurs in the data",
            _ => return choice,
        };
        Delete(Some(reason), Some(Doubt::ByName))
    }

    fn for_root(&self, link: &Link) -> Choice {
        const CHOSEN: &str = "current default last active primary selected";
        let is_to_workspace = link.child == self.account.table
            && self.is_root(link.parent)
            && link.parent != link.child;
        let is_a_choice = link.columns.iter().any(|name| mentions(name, CHOSEN));
        let is_firm = link.cascades() || link.role == Role::Namesake && !link.is_optional;
        match is_to_workspace && is_firm && !is_a_choice {
            true => Delete((!link.cascades()).then_some("each account is in one workspace"), None),
            false => Spare("accounts and workspaces go only when they ask", None),
        }
    }

    fn for_account(&self, link: &Link, reach: &Reach) -> Choice {
        let Link { child, is_optional, .. } = *link;
        let main = self.main_link(child);
        let is_main = main.is_some_and(|main| std::ptr::eq(main, link));
        match link.role {
            Role::Actor => Spare("it names somebody who acted on the row", None),
            Role::Maker if !(is_main && link.cascades()) => Spare(
                "it names who made the row, perhaps for others",
                is_main.then_some(Doubt::Optional),
            ),
            // Beside a link that says whose the row is, one that may be NULL only mentions somebody.
            _ if link.cascades() && (is_main || main.is_none() || !is_optional) => {
                Delete(None, (!is_main && self.has_content(child)).then_some(Doubt::TakesOthers))
            }
            _ if !is_main => Spare("the row is somebody else's", None),
            _ if has_credentials(self.tables[child]) => Delete(Some("credentials"), None),
            _ if is_optional => Spare("the row can do without its account", Some(Doubt::Optional)),
            Role::Unknown if !self.tables[child].unique.contains(&link.columns) => {
                Keep("the name doesn't say that the row is theirs", Some(Doubt::Stays))
            }
            _ if self.is_shared_in_workspace(child, reach) => {
                Keep("other members have rows below it", Some(Doubt::Stays))
            }
            _ => Delete(None, None),
        }
    }

    /// For a link to the workspaces, or to a table that is no root.
    fn for_other(&self, link: &Link, reach: &Reach) -> Choice {
        if link.columns.iter().any(|name| mentions(name, "last latest current default previous")) {
            return Spare("it only points at a row", None);
        }
        let is_anothers = reach.goes_with_account[link.parent] && self.has_own_account(link.child);
        if link.cascades() {
            let takes_others = is_anothers && self.has_content(link.child);
            match takes_others && link.is_optional {
                true => Spare("the row has an owner of its own", None),
                false => Delete(None, takes_others.then_some(Doubt::TakesOthers)),
            }
        } else if link.is_optional {
            let is_its_workspace = self.is_root(link.parent) && link.role == Role::Namesake;
            Spare("the row can do without it", is_its_workspace.then_some(Doubt::Optional))
        } else if is_anothers || self.has_rival(link, reach) {
            Keep("the row may be somebody else's", Some(Doubt::Shared))
        } else {
            Delete(None, None)
        }
    }

    /// Whether another required link of the table has as good a claim to the row.
    fn has_rival(&self, link: &Link, reach: &Reach) -> bool {
        const PEOPLE: &str = "profile member membership enrollment participant";
        let is_personal = reach.goes_with_account[link.parent];
        let is_named_for = |&Link { child, parent, role, .. }: &Link| match is_personal {
            true => self.is_part_of(child, parent) || ends_in(&self.tables[parent].name, PEOPLE),
            false => role == Role::Namesake,
        };
        self.links[link.child].iter().any(|other| {
            let is_alike =
                other.parent == link.parent || is_personal && reach.goes_with_account[other.parent];
            let is_another_type = other.is_typed() && other.columns == link.columns;
            !std::ptr::eq(other, link)
                && is_alike
                && !is_another_type
                && other.parent != self.account.table
                && !other.is_optional
                && (is_named_for(other) || !is_named_for(link))
        })
    }

    fn settle(&mut self, child: usize, index: usize, choice: Choice) {
        let link = &self.links[child][index];
        let sets_null = matches!(link.basis, Basis::ForeignKey { sets_null: true, .. });
        let (on_delete, reason, doubt) = match choice {
            Delete(reason, doubt) => (OnDelete::Delete, reason, doubt),
            Keep(reason, doubt) => (OnDelete::Keep, Some(reason), doubt),
            Spare(reason, _) if !self.can_clear(link) => {
                (OnDelete::Keep, Some(reason), (!self.is_root(child)).then_some(Doubt::Stays))
            }
            Spare(..) if self.is_needed(link) => {
                (OnDelete::Keep, Some("a constraint may need the link"), Some(Doubt::Needed))
            }
            Spare(_, None) if sets_null => (OnDelete::Detach, None, None),
            Spare(reason, doubt) => (OnDelete::Detach, Some(reason), doubt),
        };
        let link = &mut self.links[child][index];
        (link.on_delete, link.reason, link.doubt) = (on_delete, reason, doubt);
    }

    /// Stops links from deleting until no cycle is left, starting with those that can be cleared.
    fn break_cycles(&mut self) {
        let mut all = self.find_places(|link| link.deletes() && link.parent != link.child);
        all.sort_by_key(|(child, index)| !self.can_clear(&self.links[*child][*index]));
        for (child, index) in all {
            if self.below([child], Link::deletes)[self.links[child][index].parent] {
                self.settle(child, index, Spare("it closes a cycle", None));
            }
        }
    }

    /// Whether other members have rows below the table, as in a team's room. If it went with its account, the link from
    /// their rows would have to keep them, and the workspace's erasure would then leave them too.
    fn is_shared_in_workspace(&self, table: usize, reach: &Reach) -> bool {
        let Some(workspace) = self.workspace.map(|root| root.table) else { return false };
        let is_in_workspace = |child: usize| {
            self.links[child].iter().any(|link| link.parent == workspace && !link.is_optional)
        };
        let is_below = self.below([table], |link| {
            !self.is_root(link.child) && !link.cascades() && !link.is_optional
        });
        let mut below = (0..self.tables.len()).filter(|child| is_below[*child] && *child != table);
        reach.goes_with_workspace[table]
            && !is_in_workspace(self.account.table)
            && below.any(|child| self.has_own_account(child) && !is_in_workspace(child))
    }
}
