//! Schemas with diamonds, self-references and cascades, and histories on them.

use proptest::collection::vec;
use proptest::option::weighted as sometimes;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::strategy::ValueTree;
use proptest::test_runner::{Config, RngAlgorithm, TestRng, TestRunner};

use super::schema::Migration::{DropForeignKeys, MovePrimaryKeys, NarrowIds};
use super::schema::OnDelete::{Anonymize, Delete, Detach, Keep};
use super::schema::Spelling::Plain;
use super::schema::{
    ACCOUNTS, Event, History, Link, Migration, Row, SUBJECTS, Scope, Table, WORKSPACES, distance,
    leads_to,
};

pub const PHASES: usize = 3;

#[derive(Clone, Debug)]
pub struct Case {
    pub tables: Vec<Table>,
    pub histories: Vec<History>,
    pub migration: Option<Migration>,
}

pub fn case(seed: u64, most_histories: usize) -> Case {
    let migration =
        [None, Some(DropForeignKeys), Some(NarrowIds), Some(MovePrimaryKeys)][seed as usize % 4];
    let cases = tables().prop_flat_map(move |tables| {
        vec(
            history(tables.clone()),
            1..=(most_histories * 50 / weight(&tables).pow(2).max(50)).max(2),
        )
        .prop_map(move |histories| Case { tables: tables.clone(), histories, migration })
    });
    let random = TestRng::from_seed(RngAlgorithm::ChaCha, &seed.to_le_bytes().repeat(4));
    cases.new_tree(&mut TestRunner::new_with_rng(Config::default(), random)).unwrap().current()
}

/// How many chains of links there are, doubled by flags. The SQL's cost grows with it, so tangled
/// schemas get fewer histories.
fn weight(tables: &[Table]) -> usize {
    let mut chains = Vec::new();
    for table in tables {
        chains.push(
            table.links.iter().map(|link| 1 + chains.get(link.to).unwrap_or(&3)).sum::<usize>(),
        );
    }
    chains.iter().sum::<usize>() << usize::from(tables.iter().any(|table| table.has_flag))
}

/// Periods and clocks are multiples of ten days, so that rows often sit exactly on a limit.
fn days() -> impl Strategy<Value = i64> {
    (1..10_i64).prop_map(|tens| tens * 10)
}

fn chance(odds: f64) -> impl Strategy<Value = bool> {
    prop::bool::weighted(odds)
}

fn tables() -> impl Strategy<Value = Vec<Table>> {
    let link = (
        any::<Index>(),
        select(&[Delete, Delete, Delete, Delete, Keep, Anonymize, Detach][..]),
        select(&[None, Some("NO ACTION"), Some("CASCADE")][..]),
        chance(0.25),
    );
    let periods = (sometimes(0.4, days()), sometimes(0.15, days()), sometimes(0.15, days()));
    let drafts =
        vec((vec(link, 1..4), periods, chance(0.4), chance(0.08), chance(0.2), chance(0.3)), 2..6);
    (chance(0.5), drafts, any::<u8>(), chance(0.3)).prop_map(
        |(are_accounts_owned, drafts, flags, has_flags)| {
            let mut tables = vec![Table::default(), Table::default()];
            if are_accounts_owned {
                let links = vec![Link {
                    to: WORKSPACES,
                    on_delete: Delete,
                    foreign_key: Some("CASCADE"),
                    is_typed: false,
                    spelling: Plain,
                }];
                tables[ACCOUNTS] = Table { links, via: Some(0), ..Table::default() };
            }
            for (
                links,
                (delete_after, anonymize_after, floor),
                by_setting,
                immutable,
                is_credential,
                has_files,
            ) in drafts
            {
                let own = tables.len();
                let link = |(to, on_delete, foreign_key, is_typed): (Index, _, Option<_>, bool)| {
                    // `lapse check` refuses a link that would rewrite immutable rows.
                    let on_delete = if immutable && on_delete != Delete { Keep } else { on_delete };
                    Link {
                        to: to.index(own + 1),
                        on_delete,
                        foreign_key: foreign_key.filter(|_| !is_typed),
                        is_typed,
                        spelling: Plain,
                    }
                };
                let links: Vec<_> = links.into_iter().map(link).collect();
                let via = links.iter().position(|link| {
                    link.owns()
                        && link.to != own
                        && (link.to == WORKSPACES || tables[link.to].via.is_some())
                });
                let by_setting =
                    by_setting && via.is_some() && delete_after.is_some() && floor.is_none();
                let delete_after = delete_after.map(|days| days.max(floor.unwrap_or(0)));
                let anonymize_after = anonymize_after
                    .filter(|days| !by_setting && delete_after.is_none_or(|end| *days < end));
                // Below another credential, its fate would depend on which request came first.
                let is_credential = is_credential
                    && !immutable
                    && floor.is_none()
                    && links.iter().all(|link| {
                        tables.get(link.to).is_some_and(|parent| !parent.is_credential)
                    })
                    && links.iter().any(|link| link.on_delete == Delete && link.to <= ACCOUNTS);
                tables.push(Table {
                    is_credential,
                    has_files,
                    links,
                    via,
                    delete_after,
                    by_setting,
                    anonymize_after,
                    floor,
                    immutable,
                    ..Table::default()
                });
            }
            for (place, table) in tables.iter_mut().enumerate() {
                table.has_flag = has_flags && !table.is_credential && (flags >> place) & 1 == 1;
            }
            tables
        },
    )
}

fn rows(tables: Vec<Table>) -> impl Strategy<Value = Vec<Row>> {
    let row = || (any::<[Index; 3]>(), any::<u8>(), sometimes(0.95, days()), chance(0.05));
    let count = |table| if table <= ACCOUNTS { 2..3 } else { 1..5 };
    let drafts: Vec<_> = (0..tables.len()).map(|table| vec(row(), count(table))).collect();
    drafts.prop_map(move |drafts| {
        let mut rows: Vec<Row> = Vec::new();
        for (table, drafts) in drafts.into_iter().enumerate() {
            for (choices, nulls, age, is_flagged) in drafts {
                let kind = usize::from(nulls / 8) % tables[table].links.len().max(1);
                let parent = |(place, link): (usize, &Link)| {
                    let candidates: Vec<_> =
                        (0..rows.len()).filter(|row| rows[*row].table == link.to).collect();
                    (!candidates.is_empty()
                        && usize::from(nulls % 6) != place
                        && (!link.is_typed || kind == place))
                        .then(|| *choices[place].get(&candidates))
                };
                let parents = tables[table].links.iter().enumerate().map(parent).collect();
                rows.push(Row {
                    table,
                    kind,
                    parents,
                    has_file: tables[table].has_files,
                    clock: age.map(|age| 10 - age),
                    is_flagged: is_flagged && tables[table].has_flag,
                    is_anonymized: false,
                    blob: None,
                });
            }
        }
        rows
    })
}

fn history(tables: Vec<Table>) -> impl Strategy<Value = History> {
    let event = (0..PHASES, 0..124, any::<Index>(), any::<Index>(), 0..4_u8);
    let drafts =
        (rows(tables.clone()), vec(event, 2..10), sometimes(0.2, any::<Index>()), chance(0.5));
    drafts.prop_map(move |(rows, events, request, reuses_ids)| {
        let (mut phases, mut holds, mut orders) = (vec![Vec::new(); PHASES], 0, 0);
        for (phase, kind, one, other, time) in events {
            let (workspace, account) = (one.index(2), 2 + one.index(2));
            let (early, days) = (phase % (PHASES - 1), 10 + 10 * other.index(9) as i64);
            let scope = |is_subject: bool, is_narrowed: bool| Scope {
                row: one.index(if is_subject { SUBJECTS } else { rows.len() }),
                narrowed_to: is_narrowed.then(|| 2 + other.index(tables.len() - 2)),
            };
            let (phase, event) = match kind {
                0..26 => (early, Event::Request { subject: account, time }),
                26..32 => (early, Event::Request { subject: workspace, time }),
                32..40 => (phase, Event::Cancel { subject: account, time }),
                40..42 => (phase, Event::Cancel { subject: workspace, time }),
                42..48 => {
                    (phase, Event::EraseNow { subject: if time < 2 { workspace } else { account } })
                }
                48..72 => {
                    holds += 1;
                    (early, Event::Hold { id: holds - 1, scope: scope(kind < 58, kind < 53), time })
                }
                72..88 => (phase, Event::Release { id: other.index(holds + 1), time: time + 1 }),
                88..104 => {
                    orders += 1;
                    let (deletes, scope) =
                        (kind >= 94, scope(!(92..97).contains(&kind), kind == 88 || kind >= 97));
                    (early, Event::Order { id: orders - 1, scope, deletes, days, time })
                }
                104..110 => (phase, Event::Withdraw { id: other.index(orders + 1), time }),
                _ => (phase, Event::Choose { workspace, days, time }),
            };
            phases[phase].extend(is_readable(&tables, &rows, &event).then_some(event));
        }
        // Whether a request revokes would depend on whether its cancellation overtook it.
        for events in phases.iter_mut().filter(|_| tables.iter().any(|table| table.is_credential)) {
            let asked = Vec::from_iter(
                events
                    .iter()
                    .filter(|event| matches!(event, Event::Request { .. }))
                    .map(Event::subject),
            );
            events.retain(|event| {
                !matches!(event, Event::Cancel { .. }) || !asked.contains(&event.subject())
            });
        }
        let request = request.map(|row| SUBJECTS + row.index(rows.len() - SUBJECTS));
        let request = request.filter(|row| !tables[rows[*row].table].is_credential);
        History { rows, phases, reuses_ids, request }
    })
}

/// Any other would be dead-lettered, and block what it names.
fn is_readable(tables: &[Table], rows: &[Row], event: &Event) -> bool {
    let (Event::Hold { scope, .. } | Event::Order { scope, .. }) = *event else { return true };
    let (start, table) =
        (rows[scope.row].table, scope.narrowed_to.unwrap_or(rows[scope.row].table));
    let can_be_ordered = table > ACCOUNTS && distance(tables, table, start).is_some();
    let is_below = |link: &Link| leads_to(tables, link.to, start, &|link| link.owns());
    !tables[table].is_credential
        && (table == start || tables[table].links.iter().any(is_below))
        && (can_be_ordered || !matches!(event, Event::Order { deletes: true, .. }))
}
