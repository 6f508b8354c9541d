//! Notes how to find a subject's data, before a write of Lapse's or of the application's can hide that.

use lapse_events::SubjectKind;
use lapse_ledger::searches::{self, Noted};
use lapse_ledger::{Tx, notices};
use lapse_planner::statements::adopt_former_history;
use lapse_rulebook::{Error, Rulebook, Values};
use lapse_witness::{IdentifyingValue, sources};

/// For subjects whose deletion has just been asked for.
pub(crate) async fn before_first_write(
    tx: &mut Tx,
    rulebook: &Rulebook,
    kind: SubjectKind,
    ids: &[String],
) -> Result<(), Error> {
    note_values(tx, rulebook, kind, ids).await?;
    // Drift must not keep access from ending.
    if let Some(statement) = rulebook
        .model_near(&rulebook.root(kind)?.dataset)
        .ok()
        .and_then(|model| model.note_subjects(kind))
    {
        Values::of_ids(ids).execute(tx, &statement).await?;
    }
    Ok(())
}

/// Adds the values that the subjects have by now, and queues what only the notes still lead to.
pub(crate) async fn when_erasure_begins(
    tx: &mut Tx,
    rulebook: &Rulebook,
    kind: SubjectKind,
    ids: &[String],
) -> Result<(), Error> {
    note_values(tx, rulebook, kind, ids).await?;
    let model = rulebook.model_near(&rulebook.root(kind)?.dataset)?;
    for statement in model.redeem_notes(kind).into_iter().chain(adopt_former_history(model, kind)) {
        Values::of_ids(ids).execute(tx, &statement).await?;
    }
    Ok(())
}

async fn keep_addresses(
    tx: &mut Tx,
    rulebook: &Rulebook,
    kind: SubjectKind,
    ids: &[String],
) -> Result<(), Error> {
    let mail =
        rulebook.policy.mail.as_ref().filter(|mail| mail.on_erased && kind == SubjectKind::Account);
    // A column that has been dropped must not keep access from ending.
    let table = rulebook.key(&rulebook.policy.account.dataset).ok().filter(|_| mail.is_some());
    let has = |name: &String| {
        table.as_ref().is_some_and(|key| rulebook.catalog.has(key.table(), Some(name)))
    };
    let mail = mail.filter(|mail| has(&mail.address) && mail.name.iter().all(has));
    let Some(query) = mail.and_then(|mail| rulebook.unchecked_model().mail_addresses(mail)) else {
        return Ok(());
    };
    let found: Vec<(String, String, Option<String>)> = Values::of_ids(ids).all(tx, &query).await?;
    Ok(notices::keep_addresses(
        tx,
        &Vec::from_iter(found.into_iter().map(|(id, address, _)| (id, address))),
    )
    .await?)
}

/// Notes the digests of the subjects' addresses and phone numbers, for the search before "erased", and the address for a
/// last mail.
async fn note_values(
    tx: &mut Tx,
    rulebook: &Rulebook,
    kind: SubjectKind,
    ids: &[String],
) -> Result<(), Error> {
    keep_addresses(tx, rulebook, kind, ids).await?;
    let mut noted = Vec::new();
    for source in sources(rulebook.unchecked_model(), &rulebook.policy, kind) {
        for (id, row) in Values::of_ids(ids).all::<(String, _)>(tx, &source.sql).await? {
            for IdentifyingValue { origin, contacts, .. } in source.values(&row) {
                noted.extend(contacts.into_iter().map(|contact| Noted {
                    id: id.clone(),
                    digest: contact.digest,
                    is_phone: contact.is_phone,
                    dataset: origin.dataset.clone(),
                    column: origin.column.clone(),
                    is_whole: origin.is_whole,
                }));
            }
        }
    }
    Ok(searches::note_values(tx, kind, &noted).await?)
}
