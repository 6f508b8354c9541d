//! Reads the tables for the search, a range of pages at a time and within its budget.
//!
//! Small tables come first, and are mostly read whole. A large one gets a share of the time that is left, and the next
//! search goes on in it where this one stopped.

use std::collections::HashMap;
use std::time::Instant;

use lapse_ledger::{DbError, Fault, Patience, searches};
use lapse_policy::{Concern, Topic};
use lapse_witness::name_of;
use lapse_witness::search::{Relation, relations, scan};
use serde_json::{Value, json};

use super::hits::Sought;
use crate::turn::{Findings, Halt, Search, Sizer, TableSearch, Turn};

const FIRST_PAGES: usize = 16;
const MOST_PAGES: usize = 8192;

/// A table may take the time that is left, divided by this or by the number of tables left.
const MOST_SHARES: usize = 4;

pub(super) async fn read_all(
    turn: &Turn<'_>,
    sought: &Sought,
    search: &mut Search,
) -> Result<(), Halt> {
    let mut tx = turn.begin().await?;
    let relations = relations(&mut tx, &sought.needles).await?;
    tx.commit().await?;
    let by_name = HashMap::<_, _>::from_iter(relations.iter().map(|own| (own.name.as_str(), own)));
    if search.tables.is_empty() {
        search.tables = measure(turn, &relations, &mut search.findings).await?;
    }
    loop {
        while let Some(index) = search.tables.iter().position(|table| !table.is_over) {
            match by_name.get(search.tables[index].name.as_str()) {
                Some(relation) => read(turn, sought, relation, search, index).await?,
                // It has been dropped since an earlier turn.
                None => search.tables[index].is_over = true,
            }
        }
        // Nobody is stopped for a value before it is known whether another account has that too.
        let (rulebook, mut sources) = (turn.rulebook, sought.sources());
        sources.insert(&rulebook.policy.account.dataset);
        let is_source = |name: &str| {
            by_name.get(name).is_some_and(|own| sources.contains(&*name_of(rulebook, own)))
        };
        let mut cut_short = search
            .tables
            .iter_mut()
            .filter(|table| table.done < table.longest && !table.is_required);
        match cut_short
            .find(|table| is_source(&table.name))
            .filter(|_| !search.findings.leftovers.is_empty())
        {
            Some(table) => (table.is_required, table.is_over) = (true, false),
            None => return Ok(()),
        }
    }
}

/// The tables that have pages, smallest first.
async fn measure(
    turn: &Turn<'_>,
    relations: &[Relation],
    findings: &mut Findings,
) -> Result<Vec<TableSearch>, Halt> {
    let mut tx = turn.ledger.begin(Patience::Short).await?;
    let cursors = HashMap::<_, _>::from_iter(searches::cursors(&mut tx).await?);
    let (sighted, mut tables) =
        (searches::sighted_relations(&mut tx, turn.record.id).await?, Vec::new());
    for (relation, size) in relations.iter().zip(Relation::pages(&mut tx, relations).await?) {
        let Some((longest, pages)) = size else {
            give_up(
                turn,
                relation,
                &DbError::other("some of its rows are on another server"),
                findings,
            );
            continue;
        };
        let (name, start) =
            (relation.name.clone(), cursors.get(&relation.name).filter(|page| **page < longest));
        tables.push(TableSearch {
            is_required: sighted.contains(&name),
            is_over: pages == 0,
            name,
            longest: longest as u32,
            pages,
            start: start.map_or(0, |page| *page as u32),
            ..TableSearch::default()
        });
    }
    tables.sort_by_key(|table| table.pages);
    Ok(tx.commit().await.map(|()| tables)?)
}

async fn read(
    turn: &Turn<'_>,
    sought: &Sought,
    relation: &Relation,
    search: &mut Search,
    index: usize,
) -> Result<(), Halt> {
    let Search { tables, spent, findings } = search;
    let (shares, table) = ((tables.len() - index).min(MOST_SHARES), &mut tables[index]);
    let until = *table
        .until
        .get_or_insert(*spent + turn.pacer.pace.search_time.saturating_sub(*spent) / shares as u32);
    let sizer = Sizer::new(turn.pacer.pace, FIRST_PAGES, MOST_PAGES);
    while table.done < table.longest && (table.is_required || table.done == 0 || *spent < until) {
        turn.pacer.yield_if_due()?;
        turn.pacer.admit(turn.ledger, None).await?;
        let first = (table.start + table.done) % table.longest;
        let size = (sizer.size() as u32).min(table.longest - first.max(table.done));
        // The table may have grown since it was measured.
        let pages = first..if first + size == table.longest { u32::MAX } else { first + size };
        let (began, mut tx, mut places) =
            (Instant::now(), turn.ledger.begin(Patience::Short).await?, Vec::new());
        match scan(&mut tx, relation, &sought.needles, Some(pages), &mut places).await {
            Ok(()) => {}
            Err(error) if error.fault == Fault::Timeout && size > 1 => {
                sizer.divide(size as usize, 8);
                continue;
            }
            Err(error) if matches!(error.fault, Fault::Other | Fault::Timeout) => {
                give_up(turn, relation, &error, findings);
                break;
            }
            Err(error) => return Err(error.into()),
        }
        for place in &places {
            sought.judge(&mut tx, turn, place, findings).await?;
        }
        tx.commit().await?;
        if size as usize == sizer.size() {
            sizer.note(size as usize, began.elapsed());
        }
        table.done += size;
        turn.pacer.rest(began.elapsed()).await;
        *spent += began.elapsed();
    }
    if table.done < table.longest {
        let mut tx = turn.begin().await?;
        searches::move_cursor(
            &mut tx,
            &table.name,
            ((table.start + table.done) % table.longest).into(),
        )
        .await?;
        tx.commit().await?;
    }
    table.is_over = true;
    Ok(())
}

/// A table that can't be read may have anything in it, unless the policy accepts that.
fn give_up(turn: &Turn<'_>, relation: &Relation, error: &DbError, findings: &mut Findings) {
    let topic = Topic::new(Concern::Unfinished, name_of(turn.rulebook, relation));
    if turn.rulebook.policy.accept.reason(&topic).is_none() {
        let reason = format!(
            "{} can't be searched: {error}\n# Mend that or, under [accept]: {}",
            topic.place,
            topic.line()
        );
        findings.unsearched.get_or_insert(reason);
    }
}

/// For the receipt. The percentage is of all pages, and is rounded down.
pub(super) fn coverage(Search { tables, .. }: &Search) -> Value {
    let read =
        |table: &TableSearch| table.pages * i64::from(table.done) / i64::from(table.longest.max(1));
    let (read, all): (i64, i64) =
        (tables.iter().map(read).sum(), tables.iter().map(|table| table.pages).sum());
    let whole = tables.iter().filter(|table| table.done == table.longest).count();
    json!({ "tables": tables.len(), "whole_tables": whole, "percent": (read * 100).checked_div(all).unwrap_or(100) })
}
