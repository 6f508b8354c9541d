//! `lapse hold`.

mod change;

use anyhow::{Context, Result};
use lapse_ledger::{holds, inbox, overrides};
use serde_json::json;

use crate::common::inputs::begin;
use crate::common::output::{Format, actor, cells, or_dash, print_fields, print_table, say, time};
use crate::common::wording::{self, MOST_LISTED};

#[derive(clap::Subcommand)]
#[command(after_help = "Examples:
  lapse hold apply case-7 --account 42 --reason 'dispute 2026-118' --actor l1 --role legal
  lapse hold show case-7
  lapse hold release case-7 --actor l1 --role legal")]
pub(crate) enum Hold {
    /// Put an account, a workspace or some rows on hold; exits 1 unless it is in force
    Apply(change::Apply),
    /// End a hold; exits 1 unless it has ended
    Release(change::Release),
    /// List the holds in force
    List {
        /// Released ones too
        #[arg(long)]
        all: bool,
        #[command(flatten)]
        format: Format,
    },
    /// Show one hold, with who applied and released it and who was refused
    Show {
        id: String,
        #[command(flatten)]
        format: Format,
    },
    /// List the court orders that override a period
    Orders {
        /// Withdrawn ones too
        #[arg(long)]
        all: bool,
        #[command(flatten)]
        format: Format,
    },
}

impl Hold {
    pub(crate) async fn run(self) -> Result<()> {
        match self {
            Self::Apply(apply) => apply.run().await,
            Self::Release(release) => release.run().await,
            Self::List { all, format } => {
                let holds = holds::list(&mut begin().await?, None, all).await?;
                format.list(&holds, ["hold", "scope", "applied", "released", "reason"], |hold| {
                    let scope = wording::scope(&hold.scope, None, MOST_LISTED);
                    let released = or_dash(hold.released_at.filter(|_| !hold.in_force).map(time));
                    let reason = or_dash(hold.reason.as_ref());
                    cells![hold.hold_id, scope, time(hold.applied_at), released, reason]
                })
            }
            Self::Show { id, format } => {
                let mut tx = begin().await?;
                let hold = holds::list(&mut tx, Some(&id), true).await?.pop();
                let hold = hold.with_context(|| format!("there is no hold `{id}`"))?;
                let events = inbox::history(&mut tx, "hold.", &id).await?;
                let mut whole = json!(hold);
                whole["events"] = json!(events);
                format.either(&whole, || {
                    print_fields([
                        ("hold", Some(id)),
                        ("state", Some(if hold.in_force { "in force" } else { "released" }.into())),
                        ("scope", Some(wording::scope(&hold.scope, None, usize::MAX))),
                        ("reason", hold.reason),
                        ("notice", Some(if hold.notify { "given" } else { "none" }.into())),
                    ]);
                    say("");
                    print_table(events.into_iter().map(|event| {
                        let by = actor(&event.actor_role, &event.actor_id);
                        let refusal = event.refusal.map(|reason| format!("refused: {reason}"));
                        [time(event.received_at), event.event_type, by, refusal.unwrap_or_default()]
                    }));
                })
            }
            Self::Orders { all, format } => {
                let mut orders = overrides::list(&mut begin().await?).await?;
                orders.retain(|order| all || order.is_in_force());
                let headings = ["order", "terms", "scope", "withdrawn", "reference"];
                format.list(&orders, headings, |order| {
                    let terms = order.terms.as_ref();
                    [
                        order.override_id.clone(),
                        or_dash(terms.map(|own| format!("{} {}", own.kind.as_str(), own.period))),
                        or_dash(terms.map(|own| wording::scope(&own.scope, None, MOST_LISTED))),
                        or_dash(order.withdrawn_at.filter(|_| !order.is_in_force()).map(time)),
                        or_dash(order.reference.as_ref()),
                    ]
                })
            }
        }
    }
}
