//! Decides, for each row that has a subject's value, whether the policy has missed it.

use std::collections::{BTreeMap, BTreeSet};

use lapse_events::SubjectKind;
use lapse_ledger::subjects::SubjectId;
use lapse_ledger::{Tx, searches};
use lapse_planner::Task;
use lapse_policy::{Concern, Topic};
use lapse_rulebook::Values;
use lapse_witness::search::{Contact, Hit, Needles, Place};
use lapse_witness::{Erasure, Origin, RowState, RowStatus, Sighting};

use crate::turn::{Findings, Halt, Leftovers, Turn};

/// What one search looks for.
pub(super) struct Sought {
    pub(super) needles: Needles,
    /// One for each needle, in the order of their numbers.
    values: Vec<Value>,
    /// Each with whether it goes with its workspace.
    subjects: BTreeMap<SubjectId, bool>,
}

struct Value {
    number: i64,
    subject: SubjectId,
    origin: Origin,
}

impl Sought {
    pub(super) async fn read(tx: &mut Tx, turn: &Turn<'_>) -> Result<Self, Halt> {
        let subjects = searches::subjects(tx, turn.record.id).await?;
        let (mut contacts, mut values) = (Vec::new(), Vec::new());
        for searches::Sought { number, kind, value } in searches::values(tx, turn.record.id).await?
        {
            let searches::Noted { id, digest, is_phone, dataset, column, is_whole } = value;
            contacts.push(Contact { digest, is_phone });
            let origin = Origin { dataset, column, is_whole, is_contact: true };
            values.push(Value { number, subject: SubjectId { kind: kind.0, id }, origin });
        }
        let subjects =
            subjects.into_iter().map(|(subject, is_taken)| (subject.0, is_taken)).collect();
        Ok(Self { needles: Needles::of_contacts(contacts)?, values, subjects })
    }

    pub(super) fn subjects(&self) -> impl Iterator<Item = &SubjectId> {
        self.subjects.keys()
    }

    pub(super) fn owner_of(&self, number: i64) -> Option<&SubjectId> {
        let place = self.values.binary_search_by_key(&number, |value| value.number).ok()?;
        Some(&self.values[place].subject)
    }

    /// The datasets that the values came from.
    pub(super) fn sources(&self) -> BTreeSet<&str> {
        self.values.iter().map(|value| value.origin.dataset.as_str()).collect()
    }

    /// Adds the hits in one column to the findings, in the transaction that found them.
    pub(super) async fn judge(
        &self,
        tx: &mut Tx,
        turn: &Turn<'_>,
        place: &Place,
        findings: &mut Findings,
    ) -> Result<(), Halt> {
        // Accounts are asked about together. Whether a row is another workspace's must not depend on who shares the run.
        let mut sets = BTreeMap::<_, Vec<&Hit>>::new();
        for hit in place.hits.iter().filter(|hit| hit.is_sure) {
            let SubjectId { kind, id } = &self.values[hit.needle].subject;
            sets.entry((*kind, (*kind == SubjectKind::Workspace).then_some(id)))
                .or_default()
                .push(hit);
        }
        for ((kind, _), hits) in sets {
            let plan = turn.rulebook.plan_around_unknown_keys(&Task::Erase(kind))?;
            let holds = turn.rulebook.holds(tx).await?.lifted();
            let erasure = Erasure::new(&plan, &holds, turn.rulebook);
            let ids = Vec::from_iter(BTreeSet::from_iter(
                hits.iter().map(|hit| self.values[hit.needle].subject.id.clone()),
            ));
            let rows = Vec::from_iter(BTreeSet::from_iter(hits.iter().map(|hit| hit.row)));
            let states = erasure
                .states(tx, Values::new(turn.record.started_at, &ids), &place.relation, &rows)
                .await?;
            let is_root = erasure.name(&place.relation) == plan.top();
            let own_rows = if is_root {
                turn.rulebook.subject_rows(tx, kind, &ids).await?
            } else {
                Vec::new()
            };
            for hit in hits {
                let subject = &self.values[hit.needle].subject;
                // A row that has changed meanwhile has no state, and counts as missed.
                let mut state = states.get(&hit.row).cloned().unwrap_or_default();
                if ids.len() > 1
                    && !state.is_missed()
                    && !state.owners.contains(&Some(subject.id.clone()))
                {
                    let values = Values::new(turn.record.started_at, subject.ids());
                    state = erasure
                        .states(tx, values, &place.relation, &[hit.row])
                        .await?
                        .remove(&hit.row)
                        .unwrap_or_default();
                }
                state.is_anothers |= own_rows.iter().any(|row| row.id == subject.id && row.is_heir);
                self.note(tx, erasure, (place, hit), state, findings).await?;
            }
        }
        Ok(())
    }

    async fn note(
        &self,
        tx: &mut Tx,
        erasure: Erasure<'_>,
        (place, hit): (&Place, &Hit),
        state: RowState,
        findings: &mut Findings,
    ) -> Result<(), Halt> {
        let Value { number, subject, origin } = &self.values[hit.needle];
        let table = erasure.name(&place.relation);
        match state.status {
            _ if state.is_anothers && erasure.is_own_value(place, hit, origin) => {
                findings.shared.extend([*number])
            }
            // What an account has outside the workspace that takes it stays, and its receipt says so.
            RowStatus::Pending => findings.has_late_rows |= !self.subjects[subject],
            RowStatus::Kept(_) => {}
            RowStatus::Left(_)
                if erasure.policy.accept.reason_to_remain(&table, &place.column).is_some() => {}
            RowStatus::Left(leftover) => {
                let label = format!("{table}.{}", place.column);
                if let Some(known) = findings.leftovers.get_mut(&label) {
                    known.values.insert(*number);
                    return Ok(());
                }
                let own =
                    self.values.iter().enumerate().filter(|(_, value)| value.subject == *subject);
                let origins = &Vec::from_iter(own.map(|(needle, value)| (needle, &value.origin)));
                let sighting = Sighting {
                    place,
                    hit,
                    needles: &self.needles,
                    subject_id: &subject.id,
                    origins,
                };
                let (message, fix) = erasure.explain(tx, sighting, leftover).await?;
                let accept = format!(
                    "# Or, under [accept]: {}",
                    Topic::new(Concern::Remains, &label).line()
                );
                let lines = [vec![format!("# {label}: {message}")], fix, vec![accept]].concat();
                let relation = place.relation.name.clone();
                findings
                    .leftovers
                    .insert(label, Leftovers { relation, values: [*number].into(), lines });
            }
        }
        Ok(())
    }
}
