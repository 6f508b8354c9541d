//! `lapse request`.

use anyhow::{Context, Result, bail, ensure};
use lapse_events::SubjectKind;
use lapse_ledger::requests::{self, Filter, Listed, Reach};
use lapse_ledger::subjects::SubjectId;
use lapse_ledger::{Tx, runs};
use lapse_rulebook::{Rulebook, keepers};
use serde_json::json;

use crate::common::inputs::{begin, canonical_id, subject_kind};
use crate::common::output::{Format, Listing, actor, cells, commit_and_say, print_fields, time};
use crate::common::wording::{MOST_LISTED, joined, some_of};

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
        #[command(flatten)]
        listing: Listing,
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
    pub(crate) async fn run(self) -> Result<()> {
        let mut tx = begin().await?;
        match self {
            Self::List { state, account, workspace, reference, listing } => {
                let mut subjects = Vec::new();
                for (kind, id) in SubjectKind::ALL.into_iter().zip([account, workspace]) {
                    let Some(id) = id else { continue };
                    subjects.push(as_recorded(&mut tx, kind, id).await?);
                }
                let (limit, reference) = (Some(listing.limit.into()), reference.as_deref());
                let filter =
                    Filter { states: &state, limit, subjects, reference, ..Filter::default() };
                let mut listed = requests::list(&mut tx, filter).await?;
                explain_deferrals(&mut tx, &mut listed).await?;
                let headings = ["request", "received", "type", "subject", "state", "detail"];
                listing.format.list(&listed, headings, |own| {
                    let received = time(own.received_at);
                    let detail = own.detail.as_deref().unwrap_or_default();
                    cells![own.id, received, own.event_type, subject(own), own.state, detail]
                })
            }
            Self::Show { id, format } => show(&mut tx, &id, format).await,
            Self::Confirm { id } => {
                let request = one(&mut tx, &id).await?;
                let is_confirmed = requests::confirm(&mut tx, request.id).await?;
                ensure!(is_confirmed, "the request needs no confirming: it is {}", request.state);
                commit_and_say(tx, format!("Confirmed {}.", request.id)).await
            }
        }
    }
}

/// An id that fits no key, as after a migration, may still have its requests.
async fn as_recorded(tx: &mut Tx, kind: SubjectKind, given: String) -> Result<SubjectId> {
    let rulebook = Rulebook::load(tx).await?;
    let dataset = &rulebook.root(kind)?.dataset;
    let id = canonical_id(tx, &rulebook, dataset, &given).await.unwrap_or(given);
    Ok(SubjectId { kind, id })
}

/// Sets the detail of each deferred request to the holds and orders that it waits for.
async fn explain_deferrals(tx: &mut Tx, listed: &mut [Listed]) -> Result<()> {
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
                let subject = SubjectId { kind: subject_kind(kind), id: id.to_owned() };
                keepers::of_erasure(tx, &rulebook, &subject).await
            }
        };
        own.detail = Some(match names.map(Vec::from_iter) {
            Ok(names) if names.is_empty() => continue,
            Ok(names) => format!("waits for the end of {}", some_of(&names, MOST_LISTED)),
            Err(error) => format!("waits for a hold or an order that can't be named now: {error}"),
        });
    }
    Ok(())
}

async fn one(tx: &mut Tx, id: &str) -> Result<Listed> {
    let mut found = requests::list(tx, Filter { id: Some(id), ..Filter::default() }).await?;
    if found.len() > 1 {
        bail!("several sources have used the event id `{id}`: give the request's id");
    }
    found.pop().with_context(|| format!("there is no request `{id}`"))
}

async fn show(tx: &mut Tx, id: &str, format: Format) -> Result<()> {
    let mut request = one(tx, id).await?;
    explain_deferrals(tx, std::slice::from_mut(&mut request)).await?;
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
            ("actor", Some(actor(&request.actor_role, &request.actor_id))),
            ("reference", request.reference.clone()),
            ("reaches", request.reach.as_deref().map(describe)),
            ("state", Some(request.state.clone())),
            ("detail", request.detail.clone()),
            ("made", Some(time(request.time))),
            ("received", Some(time(request.received_at))),
            ("due", request.due_at.map(time)),
            ("finished", request.finished_at.map(time)),
            ("done", (!datasets.is_empty()).then(|| joined(counts, "; "))),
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
            let datasets = joined(parts.iter().map(|part| &part.dataset), ", ");
            let columns = columns.as_ref().map(|names| format!("{} in ", names.join(", ")));
            let owner = of.map(|kind| format!("of {kind} ")).unwrap_or_default();
            format!("{}{datasets} {owner}{}", columns.unwrap_or_default(), ids.join(", "))
        }
    }
}
