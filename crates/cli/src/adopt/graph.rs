//! `lapse graph`.

use std::path::PathBuf;

use lapse_policy::{Dataset, Lifetime, OnDelete, Policy, Retention};
use lapse_rulebook::Rulebook;

use crate::common::inputs::begin;
use crate::common::output::say;
use crate::common::policy_file::PolicyFile;
use crate::common::wording::joined;

#[derive(clap::Args)]
#[command(after_help = "Example:\n  lapse graph policy.toml > map.mmd")]
pub(crate) struct Graph {
    /// A policy file [default: the policy in force]
    file: Option<PathBuf>,
}

impl Graph {
    pub(crate) async fn run(self) -> anyhow::Result<()> {
        let policy = match &self.file {
            Some(path) => {
                let file = PolicyFile::read(path)?;
                file.report(&file.own_problems()).map(|()| file.policy)?
            }
            None => Rulebook::load(&mut begin().await?).await?.policy,
        };
        say(mermaid(&policy));
        Ok(())
    }
}

/// An arrow runs from a parent to its children: thick if they go with it, dotted if they lose the link.
fn mermaid(policy: &Policy) -> String {
    let mut lines = vec!["flowchart LR".to_owned()];
    let places: std::collections::BTreeMap<_, _> = policy.datasets.keys().zip(0..).collect();
    for name in policy.datasets.keys() {
        let label = [name.clone()].into_iter().chain(rules(policy, name));
        let label = joined(label.map(|line| escaped(&line)), "<br>");
        let (open, close) = if policy.kind_of(name).is_some() { ("([", "])") } else { ("[", "]") };
        lines.push(format!("    d{}{open}\"{label}\"{close}", places[name]));
    }
    for (name, link) in policy.links() {
        let arrow = match link.on_delete {
            OnDelete::Delete => "==>",
            OnDelete::Keep => "-->",
            OnDelete::Anonymize | OnDelete::Detach => "-.->",
        };
        let action = format!("{:?}", link.on_delete).to_lowercase();
        let label = escaped(&format!("{}: {action}", link.column.0.join(", ")));
        lines.push(format!("    d{} {arrow}|\"{label}\"| d{}", places[&link.to], places[name]));
    }
    lines.join("\n")
}

/// How long a dataset's rows live, in short phrases.
pub(crate) fn rules(policy: &Policy, name: &str) -> Vec<String> {
    let dataset = &policy.datasets[name];
    let (start, terms) = (dataset.start_of_periods(), dataset.terms_of_periods());
    let owns = |(_, own): &(&String, &Dataset)| {
        own.links.iter().any(|link| link.to == name && link.owns_parent)
    };
    let owners = policy.datasets.iter().filter(owns).map(|(owner, _)| owner.as_str());
    let owners = Vec::from_iter(owners);
    let after = |verb: &str, retention: &Option<Retention>| {
        let retention = retention.as_ref()?;
        let period = Lifetime(policy.period(retention));
        Some(match retention {
            Retention::Setting(key) => format!("{verb}: setting {key}, default {period}{terms}"),
            _ => format!("{verb}: {period}{terms}"),
        })
    };
    let root = policy.roots().find(|(_, root)| root.dataset == name);
    let phrases = [
        root.map(|(kind, root)| format!("{kind}, grace {}", root.grace)),
        after("anonymized", &dataset.anonymize_after),
        after("deleted", &dataset.delete_after),
        dataset.keep_at_least.map(|floor| format!("kept at least {floor}{start}")),
        (!owners.is_empty()).then(|| format!("goes with its last row of {}", owners.join(" or "))),
        dataset.immutable.then(|| "immutable".to_owned()),
        dataset.revoke.then(|| "credentials".to_owned()),
    ];
    phrases.into_iter().flatten().collect()
}

/// Mermaid reads quotes, backticks and HTML inside a label.
fn escaped(text: &str) -> String {
    let is_plain = |c: char| c.is_alphanumeric() || " _-,:.".contains(c);
    let escape = |c| if is_plain(c) { c.to_string() } else { format!("#{};", u32::from(c)) };
    text.chars().map(escape).collect()
}
