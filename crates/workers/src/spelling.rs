//! Gives an event's text the spelling that the ledger keeps, before any handler sees it.

use lapse_events::{Actor, Event, Id, Incoming, Scope, SubjectKind, incoming, meant};
use lapse_ledger::{Tx, inbox};
use lapse_rulebook::{Error, Rulebook};

/// Escapes the texts that only label an event. They must not fail it, whatever characters the database's encoding lacks.
pub(crate) async fn make_storable(tx: &mut Tx, event: &mut Event) -> lapse_ledger::Result<()> {
    event.identity = inbox::storable(tx, &event.identity).await?;
    let reference = match &mut event.data {
        Incoming::ErasureRequested(data) => Some(&mut data.reference),
        Incoming::EmergencyDeletionRequested(data) => Some(&mut data.reference),
        Incoming::RetentionOverridden(data) => Some(&mut data.reference),
        _ => None,
    };
    if let Some(reference) = reference {
        *reference = inbox::storable_id(tx, reference).await?;
    }
    if let (Some(actor), _) = parts(&mut event.data) {
        actor.id = inbox::storable_id(tx, &actor.id).await?;
    }
    Ok(())
}

/// Corrects the letter case of a scope that protects. One that destroys has to name its dataset exactly.
pub(crate) fn respell_dataset(rulebook: &Rulebook, scope: &mut Scope) {
    if let Scope::Subject { dataset: Some(name), .. } | Scope::Rows { dataset: name, .. } = scope
        && let Some(known) = meant(name, rulebook.policy.datasets.keys().map(String::as_str))
    {
        known.clone_into(name);
    }
}

/// Corrects names in another letter case. Where a key takes several spellings for one id, as under a caseless
/// collation, it gives the id the one that the ledger has.
pub(crate) async fn respell(
    tx: &mut Tx,
    rulebook: &Rulebook,
    event: &mut Event,
) -> Result<(), Error> {
    match &mut event.data {
        Incoming::HoldApplied(data) => respell_dataset(rulebook, &mut data.scope),
        Incoming::RetentionChanged(data) => {
            let settings = rulebook.policy.settings.keys().map(String::as_str);
            if let Some(Ok(known)) = meant(data.setting.as_str(), settings).map(Id::new) {
                data.setting = known;
            }
        }
        _ => {}
    }
    let is_hold = matches!(event.data, Incoming::HoldApplied(_));
    let (actor, mut ids) = parts(&mut event.data);
    if let Some(Actor { id, workspace_id, .. }) = actor {
        ids.push((Place::Root(SubjectKind::Account), id));
        ids.extend(workspace_id.iter_mut().map(|id| (Place::Root(SubjectKind::Workspace), id)));
    }
    for (place, id) in ids {
        let dataset = match &place {
            Place::Root(kind) => rulebook.policy.root(*kind).map(|root| &root.dataset),
            Place::Dataset(name) => Some(name),
        };
        // The handler says what is wrong with a name that doesn't resolve.
        let has_spellings =
            |name: &&String| rulebook.key(name).is_ok_and(|key| key.respelling().is_some());
        let Some(dataset) = dataset.filter(has_spellings) else { continue };
        let look_up = async |tx: &mut Tx| rulebook.respelt(tx, dataset, id.as_str()).await;
        // A hold covers rows in any spelling, and must not wait for a table that is locked.
        let spelling = if is_hold {
            tx.in_savepoint(look_up).await?.unwrap_or(None)
        } else {
            look_up(tx).await?
        };
        if let Some(Ok(spelling)) = spelling.map(Id::new) {
            *id = spelling;
        }
    }
    Ok(())
}

/// The dataset whose key an id is a value of.
enum Place {
    Root(SubjectKind),
    Dataset(String),
}

/// The event's actor, and the ids of rows in it.
fn parts(data: &mut Incoming) -> (Option<&mut Actor>, Vec<(Place, &mut Id)>) {
    use Incoming::*;
    let account = |id| (Place::Root(SubjectKind::Account), id);
    let workspace = |id| (Place::Root(SubjectKind::Workspace), id);
    let (actor, ids) = match data {
        AccountDeletionRequested(data) => (&mut data.actor, vec![account(&mut data.account_id)]),
        AccountDeletionCancelled(data) => (&mut data.actor, vec![account(&mut data.account_id)]),
        ErasureRequested(data) => (&mut data.actor, vec![account(&mut data.account_id)]),
        WorkspaceDeleted(data) => (&mut data.actor, vec![workspace(&mut data.workspace_id)]),
        WorkspaceRestored(data) => (&mut data.actor, vec![workspace(&mut data.workspace_id)]),
        PolicyAcknowledged(data) => (&mut data.actor, vec![workspace(&mut data.workspace_id)]),
        RetentionChanged(data) => (&mut data.actor, vec![workspace(&mut data.workspace_id)]),
        MemberRemoved(incoming::MemberRemoved { actor, workspace_id, account_id }) => {
            (actor, vec![workspace(workspace_id), account(account_id)])
        }
        DataDeletionRequested(data) => (&mut data.actor, of_scope(&mut data.scope)),
        EmergencyDeletionRequested(data) => (&mut data.actor, of_scope(&mut data.scope)),
        HoldApplied(data) => (&mut data.actor, of_scope(&mut data.scope)),
        RetentionOverridden(data) => (&mut data.actor, of_scope(&mut data.scope)),
        HoldReleased(data) => (&mut data.actor, Vec::new()),
        RetentionOverrideWithdrawn(data) => (&mut data.actor, Vec::new()),
        ParticipantConfirmed(data) => return (data.actor.as_mut(), Vec::new()),
        TimerFired(data) => return (data.actor.as_mut(), Vec::new()),
    };
    (Some(actor), ids)
}

fn of_scope(scope: &mut Scope) -> Vec<(Place, &mut Id)> {
    match scope {
        Scope::Subject { kind, id, .. } => vec![(Place::Root(*kind), id)],
        Scope::Rows { dataset, ids } => {
            ids.iter_mut().map(|id| (Place::Dataset(dataset.clone()), id)).collect()
        }
    }
}
