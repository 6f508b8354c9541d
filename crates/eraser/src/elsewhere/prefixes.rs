//! Gives the keys below a prefix entries of their own. Listing destroys nothing, so it needs no barrier.

use futures_util::future::join_all;
use lapse_ledger::objects::{self, Entry};
use lapse_stores::{Listing, StoreError};

use super::folders::LISTINGS_AT_ONCE;
use super::pins;
use super::presence::{Round, postpone};
use crate::turn::Halt;

pub(super) async fn expand_all(round: &Round<'_>, prefixes: &[&Entry]) -> Result<(), Halt> {
    // Most accounts have no objects, so their entries go together.
    let (turn, mut empty) = (round.turn, Vec::new());
    for some in prefixes.chunks(LISTINGS_AT_ONCE) {
        let listings = Vec::from_iter(some.iter().map(|own| list(round, own)));
        for (prefix, listing) in some.iter().zip(join_all(listings).await) {
            match listing {
                Ok(Listing { keys, next: None }) if keys.is_empty() => empty.push(*prefix),
                first => expand(round, prefix, first).await?,
            }
        }
        if turn.pacer.yield_if_due().is_err() {
            break;
        }
    }
    let is_unseen = |prefix: &&Entry| prefix.listings == 0 && prefix.listed_to.is_none();
    if empty.iter().any(is_unseen)
        && let Some(doubt) = round.doubt().await?
    {
        postpone(turn, &Vec::from_iter(empty.extract_if(.., |prefix| is_unseen(prefix))), doubt)
            .await?;
    }
    if !empty.is_empty() {
        let mut tx = turn.begin().await?;
        objects::forget(&mut tx, &Vec::from_iter(empty.iter().map(|prefix| prefix.id))).await?;
        tx.commit().await?;
    }
    Ok(())
}

/// The first page also has the keys of unfinished uploads.
async fn list(round: &Round<'_>, prefix: &Entry) -> Result<Listing, StoreError> {
    let mut listing = round.store.list(&prefix.key, prefix.listed_to.as_deref()).await?;
    for upload in round
        .uploads
        .iter()
        .filter(|upload| prefix.listed_to.is_none() && upload.key.starts_with(&prefix.key))
    {
        listing.keys.extend((!listing.keys.contains(&upload.key)).then(|| upload.key.clone()));
    }
    Ok(listing)
}

async fn expand(
    round: &Round<'_>,
    prefix: &Entry,
    mut listed: Result<Listing, StoreError>,
) -> Result<(), Halt> {
    let (turn, mut prefix) = (round.turn, prefix.clone());
    loop {
        // Only after the listing does this show that no heir has written any of it.
        let mut tx = turn.gate.begin_concluding().await?;
        let listing = match listed {
            Ok(listing) => listing,
            // One bad prefix holds up no other entry.
            Err(error) => {
                objects::restart_listing(&mut tx, prefix.id).await?;
                tx.commit().await?;
                return postpone(turn, &[&prefix], &error).await;
            }
        };
        if let Some(reason) = pins::disputed(turn, &mut tx, &[prefix.id]).await?.remove(&prefix.id)
        {
            objects::postpone(&mut tx, &[prefix.id], &reason).await?;
            return Ok(tx.commit().await?);
        }
        match objects::expand(&mut tx, &prefix, &listing.keys, listing.next.as_deref()).await {
            Err(error) if error.is_unstorable() => {
                drop(tx);
                return postpone(turn, &[&prefix], &StoreError(error.to_string())).await;
            }
            outcome => outcome?,
        }
        tx.commit().await?;
        if listing.next.is_none() {
            return Ok(());
        }
        prefix.listed_to = listing.next;
        turn.journal.advance();
        turn.pacer.yield_if_due()?;
        listed = list(round, &prefix).await;
    }
}
