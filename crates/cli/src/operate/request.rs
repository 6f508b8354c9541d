//! `lapse request`.

use anyhow::bail;
use lapse_ledger::requests::{self, Filter, Listed, Reach};
use lapse_ledger::{Tx, runs};
use serde_json::json;

use crate::common::inputs::begin;
use crate::common::output::{Format, actor, cells, or_dash, print_fields, say, time};

const STATES: [&str; 9] = [
    "scheduled",
    "cancelled",
    "open",
    "overdue",
    "unconfirmed",
    "deferred",
    "failed",
    "completed",
    "refused",
];

#[derive(clap::Subcommand)]
#[command(after_help = "Example:\n  lapse request list --state overdue")]
pub(crate) enum Request {
    /// List requests and refusals, newest first
    List {
        /// Only those in this state; can be repeated
        #[arg(long, value_parser = STATES)]
        state: Vec<String>,
        #[arg(long, default_value_t = 50)]
        limit: u32,
        #[command(flatten)]
        format: Format,
    },
    /// Show one request, with what it reaches or why it was refused
    Show {
        /// The request's id, or its event's
        id: String,
        #[command(flatten)]
        format: Format,
    },
    /// Let a stale request go on, though it may take what was written after it
    Confirm {
        /// The request's id, or its event's
        id: String,
    },
}

impl Request {
    pub(crate) async fn run(self) -> anyhow::Result<()> {
        let mut tx = begin().await?;
        match self {
            Self::List { state, limit, format } => {
                let filter = Filter { states: &state, limit: Some(limit.into()), id: None };
                let listed = requests::list(&mut tx, filter).await?;
                let headings = ["request", "received", "type", "subject", "state", "detail"];
                format.list(&listed, headings, |own| {
                    let (received, detail) =
                        (time(own.received_at), own.detail.as_deref().unwrap_or_default());
                    cells![own.id, received, own.event_type, subject(own), own.state, detail]
                })
            }
            Self::Show { id, format } => show(&mut tx, &id, format).await,
            Self::Confirm { id } => {
                let request = one(&mut tx, &id).await?;
                if !requests::confirm(&mut tx, request.id).await? {
                    bail!("the request needs no confirming: it is {}", request.state);
                }
                tx.commit().await?;
                say(format!("Confirmed {}.", request.id));
                Ok(())
            }
        }
    }
}

async fn one(tx: &mut Tx, id: &str) -> anyhow::Result<Listed> {
    let mut found = requests::list(tx, Filter { id: Some(id), ..Filter::default() }).await?;
    match (found.pop(), found.is_empty()) {
        (Some(request), true) => Ok(request),
        (Some(_), false) => {
            bail!("several sources have used the event id `{id}`: give the request's id")
        }
        (None, _) => bail!("there is no request `{id}`"),
    }
}

async fn show(tx: &mut Tx, id: &str, format: Format) -> anyhow::Result<()> {
    let request = one(tx, id).await?;
    let (_, datasets) = runs::counts(tx, request.id).await?;
    let mut whole = json!(request);
    whole["datasets"] = json!(datasets);
    let counts = datasets.iter().map(|(name, counts)| {
        let (deleted, rewritten) = (counts.deleted, counts.anonymized + counts.detached);
        format!("{name}: {deleted} deleted, {rewritten} rewritten")
    });
    let Listed { event_type, event_id, source, .. } = &request;
    format.either(&whole, || {
        print_fields([
            ("request", Some(request.id.to_string())),
            ("event", Some(format!("{event_type} {event_id} from {source}"))),
            ("subject", Some(subject(&request))),
            ("actor", Some(or_dash(actor(&request.actor_role, &request.actor_id)))),
            ("reference", request.reference.clone()),
            ("reaches", request.reach.as_deref().map(describe)),
            ("state", Some(request.state.clone())),
            ("detail", request.detail.clone()),
            ("made", Some(time(request.time))),
            ("received", Some(time(request.received_at))),
            ("due", request.due_at.map(time)),
            ("finished", request.finished_at.map(time)),
            ("done", (!datasets.is_empty()).then(|| counts.collect::<Vec<_>>().join("; "))),
        ]);
    })
}

pub(crate) fn subject(request: &Listed) -> String {
    let (kind, id) = request.subject.parts();
    format!("{kind} {id}")
}

fn describe(reach: &Reach) -> String {
    match reach {
        Reach::Departure { account, workspace } => {
            format!("account {account} in workspace {workspace}")
        }
        Reach::Rows { of, ids, parts, columns } => {
            let datasets: Vec<_> = parts.iter().map(|part| part.dataset.as_str()).collect();
            let columns = columns.as_ref().map(|names| format!("{} in ", names.join(", ")));
            let owner = of.map(|kind| format!("of {kind} ")).unwrap_or_default();
            let columns = columns.unwrap_or_default();
            format!("{columns}{} {owner}{}", datasets.join(", "), ids.join(", "))
        }
    }
}
