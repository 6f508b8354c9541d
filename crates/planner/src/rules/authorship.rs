//! Whose data is this row? An erasure also takes other people's replies with a post, and leaves a person's own comments
//! anonymized, so an extract can't go by what would be deleted.
//!
//! The first of these that is set decides: a link marked `extract`, a `delete` or `keep` link to the accounts, an
//! `anonymize` link to them, and the row's parent. A `detach` link only mentions somebody.

use std::collections::BTreeSet;

use lapse_events::SubjectKind::Account;
use lapse_policy::OnDelete;

use super::heirs;
use super::ownership::Claim;
use super::walk::{Hop, Rule, Walk};
use crate::model::{DatasetId, IdValue, LinkId, Model};
use crate::sql::{Cond, Ids, Row};

/// Decides which rows belong in the extract of the account in `$ids`.
pub struct Authorship<'a> {
    pub model: &'a Model,
    pub confidential: BTreeSet<DatasetId>,
    /// Whether its id has had an earlier owner, whose rows may still be there.
    pub is_heir: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum Question {
    SurelyTheirs,
    MaybeTheirs,
    MaybeAnothers,
}

struct Search<'a>(&'a Authorship<'a>, Question);

impl Authorship<'_> {
    /// Alternatives that select the rows which are the account's alone.
    pub fn own(&self, id: DatasetId, row: Row) -> Vec<Cond> {
        let is_alone = self.walk(Question::MaybeAnothers, id).test(row).not();
        let ways = self.walk(Question::SurelyTheirs, id).selections(row);
        ways.into_iter().map(|rows| rows.and(is_alone.clone())).collect()
    }

    /// Alternatives that select every row which could be the account's.
    pub fn related(&self, id: DatasetId, row: Row) -> Vec<Cond> {
        self.walk(Question::MaybeTheirs, id).selections(row)
    }

    fn walk(&self, question: Question, id: DatasetId) -> Walk<'_, Search<'_>> {
        Walk::new(self.model, Search(self, question), id)
    }

    /// The links that can tell whose a row is, each with its rank.
    fn ranked(&self, id: DatasetId) -> Vec<(Rank, LinkId)> {
        let (model, dataset) = (self.model, &self.model[id]);
        let rank = |(_, own): (usize, LinkId)| {
            let link = &model[own];
            let is_direct = model[link.parent].kind == Some(Account);
            let is_a_way = dataset.ways(Account).any(|way| way == own);
            let is_a_part = !dataset.has_owner(Account)
                && link.on_delete.owns()
                && !link.owns_parent
                && model[link.parent].kind.is_none();
            let rank = match (link.extract, link.on_delete) {
                (Some(true), _) => Rank::Marked,
                (Some(false), _) => return None,
                _ if is_direct && is_a_way => Rank::Owner,
                (_, OnDelete::Anonymize) if is_direct => Rank::Author,
                _ if is_direct => Rank::Mention,
                _ if is_a_way || is_a_part => Rank::Parent,
                _ => return None,
            };
            Some((rank, own))
        };
        model.declared_links(id).filter(|_| dataset.kind.is_none()).filter_map(rank).collect()
    }
}

#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum Rank {
    Marked,
    Owner,
    Author,
    Parent,
    Mention,
}

impl Rule for Search<'_> {
    type State = DatasetId;

    fn dataset(&self, id: DatasetId) -> DatasetId {
        id
    }

    fn goals(&self, id: DatasetId, row: Row) -> Vec<Cond> {
        let (dataset, is_theirs) = (&self.0.model[id], |id: IdValue| id.is_among(Ids));
        let account = dataset.id_value(row).filter(|_| dataset.kind == Some(Account));
        Vec::from_iter(account.map(|id| {
            if self.1 == Question::MaybeAnothers { id.fails(&is_theirs) } else { is_theirs(id) }
        }))
    }

    /// An owned parent is the data of each of its owners.
    fn hops(&self, id: DatasetId) -> Vec<(Hop, DatasetId)> {
        let Self(Authorship { model, .. }, question) = *self;
        let ranked = self.0.ranked(id);
        // With several marked links, the row is in the extract of each.
        let is_joint = ranked.iter().filter(|(rank, _)| *rank == Rank::Marked).count() > 1;
        let links = ranked.into_iter().filter(|(rank, _)| match rank {
            Rank::Mention => question != Question::SurelyTheirs,
            Rank::Marked => question != Question::MaybeAnothers || !is_joint,
            _ => true,
        });
        let owners =
            model.owning_links(id).into_iter().filter(|_| question != Question::MaybeAnothers);
        let up = links.map(|(_, link)| (Hop::ToParent(link), model[link].parent));
        up.chain(owners.map(|link| (Hop::ToChild(link), model[link].child))).collect()
    }

    fn allows(&self, (id, _): (DatasetId, DatasetId), hop: Hop, (row, parent): (Row, Row)) -> Cond {
        let (model, ranked) = (self.0.model, self.0.ranked(id));
        let Hop::ToParent(link) = hop else { return Cond::TRUE };
        let Some(&(rank, _)) = ranked.iter().find(|(_, own)| *own == link) else {
            return Cond::FALSE;
        };
        let is_sure = self.1 == Question::SurelyTheirs;
        let is_a_way = rank != Rank::Marked && model[id].ways(Account).any(|way| way == link);
        // Among the ways to an owner, `decides` has the order.
        let counts = |other: Rank| {
            other < rank && other != Rank::Parent && !(is_a_way && other == Rank::Owner)
        };
        let earlier = ranked.iter().filter(|(other, _)| counts(*other));
        let earlier = earlier.filter(|(_, own)| !model[*own].excludes(&model[link]));
        // An empty link to a person may mean a guest, or somebody who has been erased.
        let gives_way = earlier.map(|(other, own)| {
            match is_sure && rank == Rank::Parent && *other != Rank::Marked {
                true => model[*own].applies(row),
                false => model[*own].is_set(row),
            }
        });
        let claim = if is_sure { Claim::Sure } else { Claim::Possible };

        let to_account = model.parent_of(link).kind == Some(Account);
        let may_be_inherited = is_sure && self.0.is_heir && model.can_dangle(link) && to_account;
        let is_earlier_owners = may_be_inherited.then(|| {
            heirs::is_older(model, link, row, parent)
                .map_or(Cond::TRUE, |older| Cond::Sql(format!("({older}) IS NOT FALSE")))
        });
        Cond::all([
            Cond::any(gives_way.chain(is_earlier_owners)).not(),
            if is_a_way { model.decides(Account, claim, link, row) } else { Cond::TRUE },
        ])
    }

    fn passes(&self, id: DatasetId, row: Row) -> Cond {
        let Self(Authorship { model, confidential, .. }, question) = self;
        let links = model.links_of(id).filter(|link| link.on_delete.owns());
        let secret = links.filter(|link| confidential.contains(&link.parent));
        match question {
            Question::MaybeAnothers => Cond::TRUE,
            _ if confidential.contains(&id) => Cond::FALSE,
            _ if model[id].kind.is_some() => Cond::TRUE,
            _ => Cond::any(secret.map(|link| link.is_set(row))).not(),
        }
    }
}
