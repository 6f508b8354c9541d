//! Whose data is this row? An erasure also takes other people's replies with a post, and leaves a person's own comments
//! anonymized, so an extract can't go by what would be deleted.
//!
//! A row is the account's if a chain of links claims it, and nothing puts it in doubt. It is in doubt if any chain leads
//! to another account, or to a link to a person that is empty. Where a link marked `extract` is set, no other counts.

use std::collections::BTreeSet;

use lapse_events::SubjectKind::Account;
use lapse_policy::{Extract, OnDelete};

use super::heirs;
use super::walk::{Hop, Rule, Walk};
use super::withholding::is_withheld;
use crate::model::{Clock, DatasetId, Link, LinkId, Model};
use crate::sql::{Cond, Ids, Row};

/// The words by which a column like `email_changed_at` tells since when an account has had its `email`.
const SINCE: [&str; 4] = ["change", "update", "verif", "confirm"];

/// Decides which rows belong in the extract of the account in `$ids`.
pub struct Authorship<'a> {
    pub model: &'a Model,
    /// The links that make their rows withheld.
    pub withholding: BTreeSet<LinkId>,
    /// The links to somebody who only handled the row, like its approver. They neither claim it nor put it in doubt.
    pub handlers: BTreeSet<LinkId>,
    /// For each dataset, the columns that may say whose a row is though no link reads them. With each is whether it would
    /// have an account's id.
    pub unread: Vec<Vec<(String, bool)>>,
    /// Whether its id has had an earlier owner, whose rows may still be there.
    pub is_heir: bool,
}

impl Authorship<'_> {
    /// Alternatives that select the rows which are the account's alone, and are not withheld.
    pub fn own(&self, id: DatasetId, row: Row) -> Vec<Cond> {
        let is_clear = self.is_clear(id, row);
        let ways = self.claims(id, true).selections(row);
        ways.into_iter().map(|rows| rows.and(is_clear.clone())).collect()
    }

    pub fn is_own(&self, id: DatasetId, row: Row) -> Cond {
        self.claims(id, true).test(row).and(self.is_clear(id, row))
    }

    /// Alternatives that select every row which could be the account's.
    pub fn related(&self, id: DatasetId, row: Row) -> Vec<Cond> {
        self.claims(id, false).selections(row)
    }

    /// Whether the link leads to the account, or to a row that is its own.
    pub fn leads_to_own(&self, id: LinkId, row: Row) -> Cond {
        let (model, link) = (self.model, &self.model[id]);
        let is_own =
            self.is_own(link.parent, row.next()).and(self.postdates_claim(id, row, row.next()));
        model.any_parent(link, row, is_own).and(self.is_withheld(link.child, row).not())
    }

    pub fn is_withheld(&self, id: DatasetId, row: Row) -> Cond {
        match self.model[id].kind {
            Some(_) => Cond::FALSE,
            None => is_withheld(self.model, &self.withholding, id, row),
        }
    }

    fn is_clear(&self, id: DatasetId, row: Row) -> Cond {
        let doubt = Walk::new(self.model, Doubt(self), (id, true)).test(row);
        Cond::any([doubt, self.is_withheld(id, row)]).not()
    }

    fn claims(&self, id: DatasetId, is_sure: bool) -> Walk<'_, Claim<'_>> {
        Walk::new(self.model, Claim { rule: self, is_sure }, id)
    }

    /// The links that can say something of whose a row is. An account or a workspace is nobody else's.
    fn links(&self, id: DatasetId) -> impl Iterator<Item = LinkId> {
        let counts =
            |link: &LinkId| matches!(self.model[*link].extract, None | Some(Extract::Whole(true)));
        let own = self.model[id].links.iter().copied();
        own.filter(move |_| self.model[id].kind.is_none()).filter(counts)
    }

    fn is_marked(&self, link: LinkId) -> bool {
        self.model[link].extract == Some(Extract::Whole(true))
    }

    /// Whether the row is in the extract of each parent that a marked link names.
    fn is_joint(&self, id: DatasetId) -> bool {
        self.links(id).filter(|link| self.is_marked(*link)).count() > 1
    }

    /// Whether the link counts in this row: it is marked, or no marked one is set.
    fn counts(&self, link: LinkId, row: Row) -> Cond {
        match self.is_marked(link) {
            true => Cond::TRUE,
            false if self.handlers.contains(&link) => Cond::FALSE,
            false => self.is_unsettled(self.model[link].child, row),
        }
    }

    /// Whether no marked link is set in the row.
    fn is_unsettled(&self, id: DatasetId, row: Row) -> Cond {
        let marked = self.links(id).filter(|own| self.is_marked(*own));
        Cond::any(marked.map(|own| self.model[own].is_set(row))).not()
    }

    /// Whether the row was written after its parent got the id or the value that links it. Nothing shows that where a
    /// time is missing, unless the link is marked.
    fn postdates_claim(&self, id: LinkId, child: Row, parent: Row) -> Cond {
        let (model, link) = (self.model, &self.model[id]);
        let above = &model[link.parent];
        if model.can_dangle(id)
            && above.kind == Some(Account)
            && (self.is_heir || !self.is_marked(id))
        {
            // The application may have reused the id with no word to Lapse, so a row that is surely older counts too.
            let is_older = heirs::is_older(model, id, child, parent)
                .unwrap_or(Cond::Sql("NULL::boolean".into()));
            return Cond::Sql(format!(
                "({is_older}) IS {}",
                if self.is_heir { "FALSE" } else { "NOT TRUE" }
            ));
        } else if link.is_enforced || link.pairs.iter().all(|pair| above.is_key(&pair.parent.name))
        {
            return Cond::TRUE;
        }
        let tells_since = |name: &str| {
            let name = name.to_lowercase();
            link.pairs.iter().any(|pair| name.contains(&pair.parent.name.to_lowercase()))
                && SINCE.iter().any(|word| name.contains(word))
        };
        let changes = above.table.columns.iter().filter(|column| tells_since(&column.name));
        let changes =
            changes.filter_map(Clock::of_column).map(|clock| format!(", {}", clock.value(parent)));
        let claimed =
            format!("greatest({}{})", above.created.value(parent), String::from_iter(changes));
        let unknown = if self.is_marked(id) { "NOT FALSE" } else { "TRUE" };
        Cond::Sql(format!("({} >= {claimed}) IS {unknown}", model[link.child].created.value(child)))
    }
}

/// The search for the account. Unless it has to be sure, a mention counts too.
struct Claim<'a> {
    rule: &'a Authorship<'a>,
    is_sure: bool,
}

impl Rule for Claim<'_> {
    type State = DatasetId;

    fn dataset(&self, id: DatasetId) -> DatasetId {
        id
    }

    fn goals(&self, id: DatasetId, row: Row) -> Vec<Cond> {
        let dataset = &self.rule.model[id];
        let account = dataset.id_value(row).filter(|_| dataset.kind == Some(Account));
        Vec::from_iter(account.map(|id| id.is_among(Ids)))
    }

    /// An owned parent is the data of each of its owners.
    fn hops(&self, id: DatasetId) -> Vec<(Hop, DatasetId)> {
        let model = self.rule.model;
        let claims = |own: &LinkId| {
            let link = &model[*own];
            match model[link.parent].kind {
                _ if self.rule.is_marked(*own) => true,
                Some(Account) => !self.is_sure || link.on_delete != OnDelete::Detach,
                _ => link.on_delete.owns() && !link.owns_parent,
            }
        };
        let up = self
            .rule
            .links(id)
            .filter(claims)
            .map(|link| (Hop::ToParent(link), model[link].parent));
        let owners = model.owning_links(id).into_iter();
        up.chain(owners.map(|link| (Hop::ToChild(link), model[link].child))).collect()
    }

    /// The search for doubt follows neither an owner nor one of several marked links, so those are tested here.
    fn allows(&self, (id, next): (DatasetId, DatasetId), hop: Hop, (from, to): (Row, Row)) -> Cond {
        let rule = self.rule;
        match hop {
            _ if !self.is_sure => Cond::TRUE,
            Hop::ToChild(_) => rule.is_clear(next, to),
            Hop::ToParent(link) => Cond::all([
                rule.counts(link, from),
                rule.postdates_claim(link, from, to),
                Cond::all(
                    (rule.is_marked(link) && rule.is_joint(id)).then(|| rule.is_clear(next, to)),
                ),
            ]),
        }
    }
}

/// The search for somebody else. Each state says whether the first row is a part of this one, or only points at it.
struct Doubt<'a>(&'a Authorship<'a>);

impl Doubt<'_> {
    fn links(&self, id: DatasetId) -> impl Iterator<Item = LinkId> {
        let is_joint = self.0.is_joint(id);
        self.0.links(id).filter(move |link| !(is_joint && self.0.is_marked(*link)))
    }

    /// Whether a link to the accounts names anybody but the account. With `or_nobody`, an empty one counts too.
    fn names_another(&self, link: &Link, row: Row, or_nobody: bool) -> Cond {
        let model = self.0.model;
        let is_other = |link: &Link, row: Row| {
            let other = model[link.parent].id_value(row.next()).map(|id| id.is_among(Ids).not());
            let is_shared =
                model.may_be_shared(link).then(|| model.any_parent(link, row, Cond::any(other)));
            Cond::any([model.names_given(link, row).not()].into_iter().chain(is_shared))
        };
        match or_nobody && link.element.is_none() {
            true => link.applies(row).and(is_other(link, row)),
            false => link.for_any(row, |link, row| link.is_set(row).and(is_other(link, row))),
        }
    }
}

impl Rule for Doubt<'_> {
    type State = (DatasetId, bool);

    fn dataset(&self, (id, _): Self::State) -> DatasetId {
        id
    }

    fn goals(&self, (id, is_part): Self::State, row: Row) -> Vec<Cond> {
        let (rule, model) = (self.0, self.0.model);
        let doubt = |own: LinkId| {
            let (link, parent) = (&model[own], model.parent_of(own));
            let doubt = match parent.kind {
                Some(Account) => self.names_another(link, row, is_part),
                // A parent that has gone may have been anybody's.
                None if !link.is_enforced
                    && link.element.is_none()
                    && parent.has_owner(Account) =>
                {
                    link.is_set(row).and(model.any_parent(link, row, Cond::TRUE).not())
                }
                _ => Cond::FALSE,
            };
            rule.counts(own, row).and(doubt)
        };
        let unread = rule.unread[id.0].iter().map(|(name, is_account)| {
            let test = if *is_account {
                format!("::text <> ALL({Ids})")
            } else {
                " IS NOT NULL".to_owned()
            };
            Cond::Sql(format!("{}{test}", row.column(name))).and(rule.is_unsettled(id, row))
        });
        self.links(id).map(doubt).chain(unread).collect()
    }

    fn hops(&self, (id, is_part): Self::State) -> Vec<(Hop, Self::State)> {
        let model = self.0.model;
        let links = self.links(id).filter(|link| model.parent_of(*link).kind.is_none());
        let next = |link: &Link| (link.parent, is_part && link.on_delete.owns());
        links.map(|link| (Hop::ToParent(link), next(&model[link]))).collect()
    }

    fn allows(&self, _states: (Self::State, Self::State), hop: Hop, (from, _): (Row, Row)) -> Cond {
        let (Hop::ToParent(link) | Hop::ToChild(link)) = hop;
        self.0.counts(link, from)
    }
}
