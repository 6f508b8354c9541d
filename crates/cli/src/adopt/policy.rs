//! `lapse policy`.

use std::collections::BTreeMap;

use anyhow::{Context, Result, bail};
use lapse_ledger::{Tx, acknowledgements, policies};
use lapse_rulebook::Rulebook;
use lapse_workers::notices::look_up;
use serde::Serialize;
use similar::TextDiff;

use crate::common::inputs::begin;
use crate::common::output::{Format, cells, or_dash, print_text, time};

#[derive(clap::Subcommand)]
#[command(after_help = "Example:\n  lapse policy diff 1 2")]
pub(crate) enum Policy {
    /// List the versions; the last is in force
    History(Format),
    /// Print a version's file [default: the one in force]
    Show { version: Option<i32> },
    /// Compare two versions [default: the last two]
    Diff { from: Option<i32>, to: Option<i32> },
    /// List the admins who have yet to acknowledge a material change [default: the last]
    Pending {
        version: Option<i32>,
        #[command(flatten)]
        format: Format,
    },
}

#[derive(Serialize)]
struct Pending {
    version: i32,
    workspace_id: String,
    /// `None` where nobody has answered, and the workspace has no known admin.
    account_id: Option<String>,
}

impl Policy {
    pub(crate) async fn run(self) -> Result<()> {
        let mut tx = begin().await?;
        let history = policies::history(&mut tx).await?;
        let latest = history.last().ok_or(lapse_rulebook::Error::NoPolicy)?.version;
        match self {
            Self::History(format) => {
                format.list(&history, ["version", "since", "material", "summary"], |version| {
                    let material = if version.material { "yes" } else { "no" };
                    let summary = version.summary.as_deref().unwrap_or_default();
                    cells![version.version, time(version.created_at), material, summary]
                })?
            }
            Self::Show { version } => {
                print_text(&source(&mut tx, version.unwrap_or(latest)).await?)
            }
            Self::Diff { from, to } => {
                let from = from.unwrap_or(1.max(latest - 1));
                let to = to.unwrap_or(latest);
                let (old, new) = (source(&mut tx, from).await?, source(&mut tx, to).await?);
                print_diff(from, &old, &format!("version {to}"), &new);
            }
            Self::Pending { version, format } => {
                let mut material = history.iter().filter(|own| own.material).map(|own| own.version);
                let found = material.rfind(|known| version.is_none_or(|asked| asked == *known));
                let pending = match (found, version) {
                    (Some(version), _) => pending(&mut tx, version).await?,
                    (None, Some(version)) => {
                        bail!("there is no material change with version {version}")
                    }
                    (None, None) => Vec::new(),
                };
                format.list(&pending, ["version", "workspace", "admin"], |row| {
                    cells![row.version, row.workspace_id, or_dash(row.account_id.as_ref())]
                })?;
            }
        }
        Ok(())
    }
}

async fn source(tx: &mut Tx, version: i32) -> Result<String> {
    let text = policies::source(tx, version).await?;
    text.with_context(|| format!("there is no policy version {version}"))
}

pub(crate) fn print_diff(old_version: i32, old: &str, new_name: &str, new: &str) {
    let old_name = format!("version {old_version}");
    let diff = TextDiff::from_lines(old, new);
    print_text(&diff.unified_diff().header(&old_name, new_name).to_string());
}

/// Goes by today's admins of the workspaces that were told and are still there.
async fn pending(tx: &mut Tx, version: i32) -> Result<Vec<Pending>> {
    let rulebook = Rulebook::load(tx).await?;
    let model = rulebook.model()?;
    let present: Vec<(String,)> = look_up(tx, model.workspaces(), &[]).await?;
    let ids: Vec<_> = present.into_iter().map(|(id,)| id).collect();
    let mut admins = BTreeMap::from_iter(ids.iter().map(|id| (id.clone(), Vec::new())));
    for (workspace, admin) in look_up::<(String, Option<String>)>(tx, model.admins(), &ids).await? {
        admins.entry(workspace).or_default().extend(admin);
    }

    let mut pending = Vec::new();
    for (workspace_id, answered) in acknowledgements::of_version(tx, version).await? {
        let Some(mut admins) = admins.remove(&workspace_id) else { continue };
        admins.sort();
        let unknown = (admins.is_empty() && answered.is_empty()).then_some(None);
        let silent = admins.into_iter().filter(|admin| !answered.contains(admin));
        let line = |account_id| Pending { version, workspace_id: workspace_id.clone(), account_id };
        pending.extend(silent.map(Some).chain(unknown).map(line));
    }
    Ok(pending)
}
