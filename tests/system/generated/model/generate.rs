//! Schemas with diamonds, self-references and cascades, and histories on them.

use proptest::collection::vec;
use proptest::option::weighted as sometimes;
use proptest::prelude::*;
use proptest::sample::{Index, select};
use proptest::strategy::ValueTree;
use proptest::test_runner::{Config, RngAlgorithm, TestRng, TestRunner};

use super::rules::OnDelete::{Anonymize, Delete, Detach, Keep};
use super::rules::{ACCOUNTS, Event, History, Link, Row, SUBJECTS, Table, WORKSPACES};

pub const PHASES: usize = 3;

#[derive(Clone, Debug)]
pub struct Case {
    pub tables: Vec<Table>,
    pub histories: Vec<History>,
}

pub fn case(seed: u64, most_histories: usize) -> Case {
    let cases = tables().prop_flat_map(move |tables| {
        vec(
            history(tables.clone()),
            1..=(most_histories * 50 / weight(&tables).pow(2).max(50)).max(2),
        )
        .prop_map(move |histories| Case { tables: tables.clone(), histories })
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
    );
    let periods = (sometimes(0.4, days()), sometimes(0.15, days()), sometimes(0.15, days()));
    let drafts = vec((vec(link, 1..4), periods, chance(0.4), chance(0.08)), 2..6);
    (chance(0.5), drafts, any::<u8>(), chance(0.3)).prop_map(
        |(are_accounts_owned, drafts, flags, has_flags)| {
            let mut tables = vec![Table::default(), Table::default()];
            if are_accounts_owned {
                let links =
                    vec![Link { to: WORKSPACES, on_delete: Delete, foreign_key: Some("CASCADE") }];
                tables[ACCOUNTS] = Table { links, via: Some(0), ..Table::default() };
            }
            for (links, (delete_after, anonymize_after, floor), by_setting, immutable) in drafts {
                let own = tables.len();
                let link = |(to, on_delete, foreign_key): (Index, _, _)| {
                    // `lapse check` refuses a link that would rewrite immutable rows.
                    let on_delete = if immutable && on_delete != Delete { Keep } else { on_delete };
                    Link { to: to.index(own + 1), on_delete, foreign_key }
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
                tables.push(Table {
                    links,
                    via,
                    delete_after,
                    by_setting,
                    anonymize_after,
                    floor,
                    immutable,
                    has_flag: false,
                });
            }
            for (place, table) in tables.iter_mut().enumerate() {
                table.has_flag = has_flags && (flags >> place) & 1 == 1;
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
                let parent = |(place, link): (usize, &Link)| {
                    let candidates: Vec<_> =
                        (0..rows.len()).filter(|row| rows[*row].table == link.to).collect();
                    (!candidates.is_empty() && usize::from(nulls % 8) != place)
                        .then(|| *choices[place].get(&candidates))
                };
                let parents = tables[table].links.iter().enumerate().map(parent).collect();
                rows.push(Row {
                    table,
                    parents,
                    clock: age.map(|age| 10 - age),
                    is_flagged: is_flagged && tables[table].has_flag,
                    is_anonymized: false,
                });
            }
        }
        rows
    })
}

fn history(tables: Vec<Table>) -> impl Strategy<Value = History> {
    let event = (0..PHASES, 0..100, any::<Index>(), any::<Index>(), 0..4_u8);
    let drafts = (rows(tables.clone()), vec(event, 2..9), sometimes(0.2, any::<Index>()));
    drafts.prop_map(move |(rows, events, request)| {
        let (mut phases, mut holds) = (vec![Vec::new(); PHASES], 0);
        for (phase, kind, one, other, time) in events {
            let (workspace, account) = (one.index(2), 2 + one.index(2));
            let early = phase % (PHASES - 1);
            let (phase, event) = match kind {
                0..27 => (early, Event::Request { subject: account, time }),
                27..30 => (early, Event::Request { subject: workspace, time }),
                30..40 => (phase, Event::Cancel { subject: account, time }),
                40..42 => (phase, Event::Cancel { subject: workspace, time }),
                42..44 => (
                    phase,
                    Event::EraseNow { subject: if time == 0 { workspace } else { account } },
                ),
                44..72 => {
                    let row = one.index(if kind < 56 { SUBJECTS } else { rows.len() });
                    let narrowed_to = (kind < 50).then(|| 2 + other.index(tables.len() - 2));
                    holds += 1;
                    (early, Event::Hold { id: holds - 1, row, narrowed_to, time })
                }
                72..90 => (phase, Event::Release { id: other.index(holds + 1), time: time + 1 }),
                _ => (
                    phase,
                    Event::Choose { workspace, days: 10 + 10 * other.index(9) as i64, time },
                ),
            };
            phases[phase].push(event);
        }
        let request = request.map(|row| SUBJECTS + row.index(rows.len() - SUBJECTS));
        History { rows, phases, request }
    })
}
