//! `lapse request`.

use anyhow::bail;
use lapse_events::SubjectKind;
use lapse_ledger::requests::{self, Filter, Listed, Reach};
use lapse_ledger::subjects::SubjectId;
use lapse_ledger::{Tx, runs};
use lapse_rulebook::Rulebook;
use lapse_rulebook::keepers;
use serde_json::json;

use crate::common::inputs::{begin, canonical_id, subject_kind};
use crate::common::output::{Format, actor, cells, or_dash, print_fields, say, time};
use crate::common::wording::{MOST_LISTED, some_of};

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
        /// Only those about this account
        #[arg(long, value_name = "ID")]
        account: Option<String>,
        /// Only those about this workspace
        #[arg(long, value_name = "ID")]
        workspace: Option<String>,
        /// Only those that cite this case or ticket
        #[arg(long)]
        reference: Option<String>,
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
            Self::List { state, account, workspace, reference, limit, format } => {
                let mut subjects = Vec::new();
                for (kind, id) in SubjectKind::ALL.into_iter().zip([account, workspace]) {
                    subjects.extend(match id {
                        Some(id) => Some(as_recorded(&mut tx, kind, id).await?),
                        None => None,
                    });
                }
                let (limit, reference) = (Some(limit.into()), reference.as_deref());
                let filter = Filter { id: None, states: &state, limit, subjects, reference };
                let mut listed = requests::list(&mut tx, filter).await?;
                name_keepers(&mut tx, &mut listed).await?;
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

/// An id that fits no key, as after a migration, may still have its requests.
async fn as_recorded(tx: &mut Tx, kind: SubjectKind, given: String) -> anyhow::Result<SubjectId> {
    let rulebook = Rulebook::load(tx).await?;
    let id =
        canonical_id(tx, &rulebook, &rulebook.root(kind)?.dataset, &given).await.unwrap_or(given);
    Ok(SubjectId { kind, id })
}

/// Has the detail of each deferred request say what it waits for.
async fn name_keepers(tx: &mut Tx, listed: &mut [Listed]) -> anyhow::Result<()> {
    if listed.iter().all(|own| own.state != "deferred") {
        return Ok(());
    }
    let rulebook = Rulebook::load(tx).await?;
    for own in listed.iter_mut().filter(|own| own.state == "deferred") {
        let (kind, id) = own.subject.parts();
        let names = match own.reach {
            Some(_) => {
                let request = requests::find(tx, own.id).await?;
                lapse_eraser::request::keepers(tx, &rulebook, &request).await
            }
            None => {
                keepers::of_erasure(
                    tx,
                    &rulebook,
                    &SubjectId { kind: subject_kind(kind), id: id.to_owned() },
                )
                .await
            }
        };
        match names.map(Vec::from_iter) {
            Ok(names) if names.is_empty() => {}
            Ok(names) => {
                own.detail = Some(format!("waits for the end of {}", some_of(&names, MOST_LISTED)))
            }
            Err(error) => {
                own.detail =
                    Some(format!("waits for a hold or an order that can't be named now: {error}"))
            }
        }
    }
    Ok(())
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
    let mut request = one(tx, id).await?;
    name_keepers(tx, std::slice::from_mut(&mut request)).await?;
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
