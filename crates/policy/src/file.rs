//! The shape of the policy file. docs/policy.md describes each key.

use std::collections::BTreeMap;

use lapse_events::{Role, SubjectKind};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use crate::{
    Accepted, BaseUrl, Columns, Concern, Constant, Dataset, Lifetime, Link, Participant, Period,
    Retention, Schedule, Sessions, Subjects,
};

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Policy {
    pub format: u32,
    /// Unless this is false, triggers keep held rows from being destroyed. If it is true, they also enforce floors and `immutable`.
    pub guard: Option<bool>,
    /// The zone in which `timestamp` and `date` columns are written, like "UTC" or "Europe/Berlin".
    pub time_zone: Option<String>,
    /// Tables that are no dataset, each with the reason.
    #[serde(default)]
    pub ignore: BTreeMap<String, String>,
    /// Datasets, ignored tables and columns that a coming migration adds, like "diaries" or "users.phone".
    #[serde(default)]
    pub awaits: Vec<String>,
    pub account: Root,
    pub workspace: Option<Root>,
    #[serde(default)]
    pub holds: Holds,
    #[serde(default)]
    pub rights: Rights,
    pub members: Option<Members>,
    pub mail: Option<Mail>,
    #[serde(default)]
    pub redis: BTreeMap<String, Sessions>,
    #[serde(default)]
    pub participants: BTreeMap<String, Participant>,
    #[serde(default)]
    pub ledger: Ledger,
    #[serde(default)]
    pub settings: BTreeMap<String, Setting>,
    pub datasets: BTreeMap<String, Dataset>,
    #[serde(default)]
    pub jobs: BTreeMap<String, Job>,
    /// Where the object store is served. Any other URL in a `files` column is left alone.
    pub object_urls: Option<Vec<BaseUrl>>,
    /// Warnings and findings that a person has looked at, each with the reason.
    #[serde(default)]
    #[schemars(with = "BTreeMap<Concern, Map<String, Value>>")]
    pub accept: Accepted,
    #[serde(default)]
    pub brake: Brake,
    #[serde(default)]
    pub organisation: Option<Organisation>,
    /// The draft's questions that nobody has answered yet. Each is a warning until it is removed.
    #[serde(default)]
    pub decide: Vec<Decision>,
}

impl Policy {
    pub fn has_guard(&self) -> bool {
        self.guard != Some(false)
    }

    /// Whether floors and `immutable` stand against the application too.
    pub fn has_strict_guard(&self) -> bool {
        self.guard == Some(true)
    }

    pub fn time_zone_of<'a>(&'a self, dataset: &'a Dataset) -> Option<&'a String> {
        dataset.time_zone.as_ref().or(self.time_zone.as_ref())
    }

    /// Whether some job erases subjects of this kind when their grace ends.
    pub fn erases(&self, kind: SubjectKind) -> bool {
        self.jobs.values().any(|job| job.erase.is_some_and(|subjects| subjects.kind() == kind))
    }

    /// Reads a place like `users.email` as a dataset and a column. The column is empty if the place is a whole dataset.
    pub fn place<'p>(&self, place: &'p str) -> Option<(&'p str, &'p str)> {
        let splits = place.rmatch_indices('.').map(|(at, _)| (&place[..at], &place[at + 1..]));
        [(place, "")].into_iter().chain(splits).find(|(name, _)| self.datasets.contains_key(*name))
    }

    /// Whether links by which a row belongs to its parent lead from one dataset to another.
    pub fn leads_up(&self, from: &str, to: &str) -> bool {
        let (mut reached, mut next) = (vec![from], 0);
        while let Some(name) = reached.get(next) {
            let links = self.datasets.get(*name).into_iter().flat_map(|own| &own.links);
            for link in links.filter(|link| link.on_delete.owns()) {
                if !reached.contains(&link.to.as_str()) {
                    reached.push(&link.to);
                }
            }
            next += 1;
        }
        reached.contains(&to)
    }

    /// Every link, with the name of the dataset that has it.
    pub fn links(&self) -> impl Iterator<Item = (&String, &Link)> {
        self.datasets.iter().flat_map(|(name, own)| own.links.iter().map(move |link| (name, link)))
    }

    /// The accounts and, if the policy has them, the workspaces.
    pub fn roots(&self) -> impl Iterator<Item = (SubjectKind, &Root)> {
        SubjectKind::ALL.into_iter().filter_map(|kind| Some((kind, self.root(kind)?)))
    }

    pub fn root(&self, kind: SubjectKind) -> Option<&Root> {
        match kind {
            SubjectKind::Account => Some(&self.account),
            SubjectKind::Workspace => self.workspace.as_ref(),
        }
    }

    /// Whether the dataset's rows are the accounts, or the workspaces.
    pub fn kind_of(&self, dataset: &str) -> Option<SubjectKind> {
        self.roots().find(|(_, root)| root.dataset == dataset).map(|(kind, _)| kind)
    }

    pub fn has_folders(&self) -> bool {
        self.datasets.values().any(|dataset| !dataset.folders.is_empty())
    }

    /// Whether subjects of this kind have a folder, or copies with participants.
    pub fn has_more_elsewhere(&self, kind: SubjectKind) -> bool {
        self.root(kind).is_some_and(|root| root.prefix.is_some())
            || !self.participants_for(kind).is_empty()
    }

    pub fn participants_for(&self, kind: SubjectKind) -> Vec<&str> {
        let erases = |one: &Participant| one.erases.iter().any(|of| of.kind() == kind);
        let asked = self.participants.iter().filter(|(_, one)| erases(one));
        asked.map(|(name, _)| name.as_str()).collect()
    }

    pub fn has_first_participant(&self) -> bool {
        self.participants.values().any(|own| own.first)
    }

    pub fn first_participants_for(&self, kind: SubjectKind) -> Vec<&str> {
        self.participants_for(kind)
            .into_iter()
            .filter(|name| self.participants[*name].first)
            .collect()
    }

    /// The period in force, or `None` for never.
    pub fn period(&self, retention: &Retention) -> Option<Period> {
        match retention {
            Retention::Fixed(period) => *period,
            Retention::Setting(name) => self.settings.get(name)?.default.0,
        }
    }
}

/// The `[account]` or `[workspace]` section.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Root {
    pub dataset: String,
    /// From the request to the erasure.
    pub grace: Period,
    #[serde(default)]
    pub disable: BTreeMap<String, Constant>,
    pub deletable_by: Option<Vec<Role>>,
    /// Every object whose key starts with this is the subject's.
    pub prefix: Option<String>,
    /// From the end of the grace until an open erasure is overdue.
    #[serde(default = "thirty_days")]
    pub deadline: Period,
    /// Conditions under which a request with a grace is refused.
    #[serde(default)]
    pub refuse_if: Vec<RefuseIf>,
    /// Only for the accounts: who is warned, and erased after the grace.
    pub inactive: Option<Inactive>,
}

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Inactive {
    /// When the account was last used: the first of these columns that has a date.
    pub clock: Columns,
    pub after: Period,
}

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct RefuseIf {
    /// An SQL condition on the subject's row.
    pub sql: String,
    /// What whoever asked is told.
    pub reason: String,
}

fn thirty_days() -> Period {
    Period::Seconds(30 * 24 * 60 * 60)
}

impl Root {
    /// Replaces each slash in an id, so that every store refuses the prefix. With a plain slash, the
    /// prefix would lie inside another subject's folder.
    pub const SLASH: &str = "/../";

    pub fn prefix_of(&self, id: &str) -> Option<String> {
        Some(self.prefix.as_ref()?.replace("{id}", &id.replace('/', Self::SLASH)))
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
pub struct Ledger {
    /// How long handled events and finished work are remembered.
    pub keep_for: Period,
}

impl Default for Ledger {
    fn default() -> Self {
        Self { keep_for: Period::Months(24) }
    }
}

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
pub struct Holds {
    pub applied_by: Vec<Role>,
    pub released_by: Vec<Role>,
    pub released_with_approval_by: Vec<Role>,
}

impl Default for Holds {
    fn default() -> Self {
        Self {
            applied_by: vec![Role::Legal, Role::SuperAdmin],
            released_by: vec![Role::Legal],
            released_with_approval_by: vec![Role::SuperAdmin],
        }
    }
}

/// The roles for the requests that no dataset grants.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
pub struct Rights {
    pub regulatory_erasure: Vec<Role>,
    pub emergency_deletion: Vec<Role>,
    pub override_retention: Vec<Role>,
    pub change_settings: Vec<Role>,
    pub remove_members: Vec<Role>,
}

impl Default for Rights {
    fn default() -> Self {
        Self {
            regulatory_erasure: vec![Role::SuperAdmin],
            emergency_deletion: vec![Role::SuperAdmin],
            override_retention: vec![Role::SuperAdmin],
            change_settings: vec![Role::CompanyAdmin],
            remove_members: vec![Role::CompanyAdmin],
        }
    }
}

/// The rows that put an account in a workspace.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Members {
    pub dataset: String,
    /// An SQL condition on such a row.
    pub admin_if: Option<String>,
    #[serde(default)]
    pub disable: BTreeMap<String, Constant>,
    /// Whether a workspace's last admin may leave while it has other members.
    #[serde(default)]
    pub last_admin: Option<LastAdmin>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum LastAdmin {
    Allow,
    Refuse,
}

/// How many subjects may lose their data in any 24 hours. Further ones wait for a person.
#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, default)]
pub struct Brake {
    /// Default: the larger of 100 and 1% of the accounts.
    pub accounts_per_day: Option<u32>,
    /// Default: the larger of 5 and 1% of the workspaces.
    pub workspaces_per_day: Option<u32>,
}

impl Brake {
    /// `population` is the number of subjects of this kind.
    pub fn limit(self, kind: SubjectKind, population: i64) -> u32 {
        let least = if kind == SubjectKind::Account { 100 } else { 5 };
        let share = u32::try_from(population / 100).unwrap_or(u32::MAX);
        self.stated(kind).unwrap_or(share.max(least))
    }

    pub fn stated(self, kind: SubjectKind) -> Option<u32> {
        if kind == SubjectKind::Account { self.accounts_per_day } else { self.workspaces_per_day }
    }
}

/// A question of the draft's, which only a person can answer.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Decision {
    pub question: String,
    /// The places that it is about.
    pub at: Vec<String>,
    pub options: String,
}

/// Who issues receipts and extracts.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Organisation {
    pub name: String,
    /// Where to send questions.
    pub contact: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Mail {
    pub from: String,
    /// What the mail calls the service.
    pub product: String,
    /// Where to send questions.
    pub contact: Option<String>,
    /// Columns of the account's dataset.
    pub address: String,
    pub name: Option<String>,
    /// A column of the workspace's dataset.
    pub workspace_name: Option<String>,
    /// Whether a person is told when their account has been erased.
    #[serde(default)]
    pub on_erased: bool,
}

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Setting {
    pub default: Lifetime,
    pub min: Period,
    pub max: Period,
    #[serde(default = "a_day")]
    pub shortening_delay: Period,
}

fn a_day() -> Period {
    Period::Seconds(24 * 60 * 60)
}

#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Job {
    pub schedule: Schedule,
    #[serde(default)]
    pub anonymize: Vec<String>,
    #[serde(default)]
    pub delete: Vec<String>,
    #[serde(default)]
    pub sweep: Vec<String>,
    pub erase: Option<Subjects>,
    pub started_by: Option<Vec<Role>>,
}
