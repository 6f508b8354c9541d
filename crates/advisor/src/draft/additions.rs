//! What a draft has that an existing policy lacks, after a migration.

use lapse_policy::{Concern, Policy};

use super::evidence::Evidence;
use super::proposal::{Basis, Drafter, Link};

#[derive(Default)]
pub struct Additions {
    /// The sections of the new datasets, and then the questions about all that is new.
    pub text: String,
    /// New tables that only keep track of migrations.
    pub ignored: Vec<String>,
    /// New links of datasets that the policy has, each with its dataset.
    pub links: Vec<(String, lapse_policy::Link)>,
}

impl Drafter<'_> {
    pub fn additions(mut self, evidence: &Evidence, policy: &Policy) -> Additions {
        let (catalog, tables) = (self.catalog, self.tables.clone());
        let is_at = |written: &str, place: usize| {
            catalog.table(written).is_some_and(|own| own.oid == tables[place].oid)
        };
        let declared = Vec::from_iter((0..tables.len()).map(|place| {
            policy.datasets.iter().find(|(name, own)| is_at(own.table_name(name), place))
        }));
        let is_ignored = Vec::from_iter(
            (0..tables.len())
                .map(|place| policy.ignore.keys().any(|written| is_at(written, place))),
        );
        for (name, declared) in self.names.iter_mut().zip(&declared) {
            while declared.is_none() && policy.datasets.contains_key(name) {
                name.push('_');
            }
            declared.iter().for_each(|(own, _)| name.clone_from(own));
        }
        self.find_links(evidence);
        self.links
            .iter_mut()
            .chain([&mut self.lists])
            .for_each(|links| links.retain(|link| !is_ignored[link.parent]));
        self.choose_actions();

        // A guess that `lapse check` wouldn't ask about may be one that somebody has taken out.
        let accounts = self.account.table;
        let is_new = |link: &Link| match declared[link.child] {
            None => !is_ignored[link.child],
            Some((name, own)) => {
                let is_accepted = policy
                    .accept
                    .has(Concern::Unlinked, &format!("{name}.{}", link.columns.join("+")));
                let is_known = own
                    .links
                    .iter()
                    .any(|known| known.column.0.iter().all(|column| link.columns.contains(column)));
                !is_known
                    && (matches!(link.basis, Basis::ForeignKey { .. })
                        || link.parent == accounts && !is_accepted)
            }
        };
        let is_new_table = |place: usize| declared[place].is_none() && !is_ignored[place];
        let (ignored, datasets) = self.places_by_section();
        let mut text = self.datasets(datasets.into_iter().filter(|place| is_new_table(*place)));
        let links = self
            .all_links()
            .chain(&self.lists)
            .filter(|link| declared[link.child].is_some() && is_new(link));
        let links = Vec::from_iter(links);
        text += &self.questions_about(|table, columns| {
            is_new_table(table)
                || links.iter().any(|link| link.child == table && link.columns.join("+") == columns)
        });
        Additions {
            text,
            ignored: ignored
                .into_iter()
                .filter(|place| is_new_table(*place))
                .map(|place| tables[place].label())
                .collect(),
            links: links
                .into_iter()
                .map(|link| (self.names[link.child].clone(), self.written(link)))
                .collect(),
        }
    }
}
