//! The keys that came after release 0.1. Programs build a [`Policy`] field by field, and a new field would break
//! them, so these are read apart.

use std::collections::BTreeMap;

use lapse_events::SubjectKind;
use schemars::JsonSchema;
use serde::Deserialize;
use toml::Spanned;
use toml::de::{DeTable, DeValue, Error, ValueDeserializer};

use crate::{Accepted, BaseUrl, Folder, Policy};

/// All that a policy file says.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Document {
    pub policy: Policy,
    pub extras: Extras,
}

impl From<Policy> for Document {
    fn from(policy: Policy) -> Self {
        Self { policy, extras: Extras::default() }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(default)]
#[non_exhaustive]
pub struct Extras {
    /// Where the object store is served. Any other URL in a `files` column is left alone.
    pub object_urls: Option<Vec<BaseUrl>>,
    pub brake: Brake,
    pub organisation: Option<Organisation>,
    #[serde(skip)]
    pub members: MembersExtras,
    /// Only those that have some.
    #[serde(skip)]
    datasets: BTreeMap<String, DatasetExtras>,
}

/// How many erasures may begin in any 24 hours. Further ones wait for a person.
#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Brake {
    pub accounts_per_day: Option<u32>,
    pub workspaces_per_day: Option<u32>,
}

impl Brake {
    pub fn limit(self, kind: SubjectKind) -> Option<u32> {
        if kind == SubjectKind::Account { self.accounts_per_day } else { self.workspaces_per_day }
    }
}

/// Who issues receipts and extracts.
#[derive(Clone, Debug, PartialEq, Deserialize, serde::Serialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Organisation {
    pub name: String,
    /// Where to send questions.
    pub contact: Option<String>,
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(default)]
#[non_exhaustive]
pub struct MembersExtras {
    /// Whether a workspace's last admin may leave while it has other members.
    pub last_admin: Option<LastAdmin>,
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(default)]
#[non_exhaustive]
pub struct DatasetExtras {
    /// Folders of objects that go with a row, like "previews/{id}/".
    pub folders: Vec<Folder>,
    /// When periods start, if not at the clock itself.
    pub counts_from: Option<CountsFrom>,
    /// What receipts and extracts call it, like "Invoices".
    pub label: Option<String>,
    /// Nothing that is meant for the person concerned names it, or what belongs to its rows.
    pub confidential: bool,
    /// Whether an extract has its rows. Default: unless they look like credentials.
    pub extract: Option<bool>,
    /// The same for single columns.
    pub extract_columns: BTreeMap<String, bool>,
    #[serde(skip)]
    links: BTreeMap<usize, LinkExtras>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(default)]
#[non_exhaustive]
pub struct LinkExtras {
    /// The parent goes with the last row that points at it.
    pub owns_parent: bool,
    /// A value that names no parent is no orphan.
    pub optional: bool,
    /// Whether the link makes a row part of its parent's extract, whoever else the row names.
    pub extract: Option<bool>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum LastAdmin {
    Allow,
    Refuse,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum CountsFrom {
    YearEnd,
}

/// The keys of one kind of table.
pub(crate) struct Keys {
    /// An older one, which no other kind of table has.
    pub(crate) beside: &'static str,
    pub(crate) names: &'static [&'static str],
}

const TOP: Keys =
    Keys { beside: "datasets", names: &["object_urls", "accept", "brake", "organisation"] };
const MEMBERS: Keys = Keys { beside: "admin_if", names: &["last_admin"] };
const DATASET: Keys = Keys {
    beside: "clearable",
    names: &["folders", "counts_from", "label", "confidential", "extract", "extract_columns"],
};
const LINK: Keys = Keys { beside: "on_leave", names: &["owns_parent", "optional", "extract"] };
pub(crate) const KEYS: [Keys; 4] = [TOP, MEMBERS, DATASET, LINK];

impl DatasetExtras {
    /// What to say after one of the dataset's periods.
    pub fn start_of_periods(&self) -> &'static str {
        self.counts_from.map_or("", |CountsFrom::YearEnd| " from the end of the year")
    }
}

impl LinkExtras {
    pub fn new(owns_parent: bool, optional: bool) -> Self {
        Self { owns_parent, optional, extract: None }
    }
}

impl Extras {
    pub fn dataset(&self, name: &str) -> &DatasetExtras {
        static NONE: DatasetExtras = DatasetExtras {
            folders: Vec::new(),
            counts_from: None,
            label: None,
            confidential: false,
            extract: None,
            extract_columns: BTreeMap::new(),
            links: BTreeMap::new(),
        };
        self.datasets.get(name).unwrap_or(&NONE)
    }

    /// `index` is the link's place in the dataset's list.
    pub fn link(&self, dataset: &str, index: usize) -> LinkExtras {
        self.dataset(dataset).links.get(&index).copied().unwrap_or_default()
    }

    /// Whether some key changes what is deleted, or when. The workers apply the brake whoever has read the file.
    pub(crate) fn bear_on_deletion(&self) -> bool {
        let bears = |own: &DatasetExtras| {
            !own.folders.is_empty()
                || own.counts_from.is_some()
                || own.links.values().any(|link| link.owns_parent || link.optional)
        };
        self.object_urls.is_some()
            || self.members != MembersExtras::default()
            || self.datasets.values().any(bears)
    }

    pub fn has_folders(&self) -> bool {
        self.datasets.values().any(|dataset| !dataset.folders.is_empty())
    }
}

pub(crate) fn read(mut document: Spanned<DeTable<'_>>) -> Result<(Document, Accepted), Error> {
    let accepted =
        document.get_mut().remove("accept").map(ValueDeserializer::from).map(Accepted::deserialize);
    let mut whole = Spanned::new(document.span(), DeValue::Table(document.into_inner()));
    let mut extras: Extras = take(&mut whole, &TOP)?;
    if let Some(members) = field(&mut whole, "members") {
        extras.members = take(members, &MEMBERS)?;
    }
    if let Some(DeValue::Table(datasets)) = field(&mut whole, "datasets").map(Spanned::get_mut) {
        for (name, dataset) in datasets.iter_mut() {
            let own = of_dataset(dataset)?;
            extras
                .datasets
                .extend((own != DatasetExtras::default()).then(|| (name.to_string(), own)));
        }
    }
    let policy = Policy::deserialize(ValueDeserializer::from(whole))?;
    Ok((Document { policy, extras }, accepted.transpose()?.unwrap_or_default()))
}

fn of_dataset(dataset: &mut Spanned<DeValue<'_>>) -> Result<DatasetExtras, Error> {
    let mut extras: DatasetExtras = take(dataset, &DATASET)?;
    if let Some(DeValue::Array(links)) = field(dataset, "links").map(Spanned::get_mut) {
        for (index, link) in links.iter_mut().enumerate() {
            let own: LinkExtras = take(link, &LINK)?;
            extras.links.extend((own != LinkExtras::default()).then_some((index, own)));
        }
    }
    Ok(extras)
}

fn field<'v, 'i>(
    value: &'v mut Spanned<DeValue<'i>>,
    key: &str,
) -> Option<&'v mut Spanned<DeValue<'i>>> {
    if let DeValue::Table(table) = value.get_mut() { table.get_mut(key) } else { None }
}

/// Moves the keys out of the table. What is no table is left for the policy's own error.
fn take<'i, Part: Deserialize<'i>>(
    value: &mut Spanned<DeValue<'i>>,
    keys: &Keys,
) -> Result<Part, Error> {
    let (span, mut taken) = (value.span(), DeTable::new());
    if let DeValue::Table(table) = value.get_mut() {
        taken.extend(keys.names.iter().filter_map(|name| table.remove_entry(*name)));
    }
    Part::deserialize(ValueDeserializer::from(Spanned::new(span, DeValue::Table(taken))))
}
