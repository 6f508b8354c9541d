//! Lets the earliest requests pass the brake, as many as the day's limit has room for.

use lapse_events::SubjectKind;
use lapse_ledger::Tx;
use lapse_ledger::brake::{self, Ask, Purpose, Reading};
use lapse_ledger::erasures::Selection;
use lapse_ledger::subjects::transitions;
use lapse_rulebook::{Error, Rulebook, Values};

/// How many due subjects one transaction brings to the brake.
const PER_ROUND: usize = 10_000;

/// The brake of one kind of subject, which stays locked until the commit.
pub struct Brake {
    kind: SubjectKind,
    reading: Reading,
    limit: u32,
}

#[derive(Default)]
pub struct Admission {
    pub passing: Vec<String>,
    /// The subjects whose erasures had passed, and have had to give way.
    pub displaced: Vec<String>,
}

impl Brake {
    /// The subjects are counted only if the limit so far has no room for `wanted` more.
    pub async fn lock(
        tx: &mut Tx,
        rulebook: &Rulebook,
        kind: SubjectKind,
        wanted: usize,
    ) -> Result<Self, Error> {
        let (reading, limits) = (brake::read(tx, kind).await?, rulebook.policy.brake);
        let mut brake = Self { kind, reading, limit: limits.limit(kind, reading.population) };
        if limits.stated(kind).is_none() && !reading.is_applied && brake.room() < wanted {
            let model = rulebook.model_of([&*rulebook.root(kind)?.dataset])?;
            if let Some(query) = model.population(kind) {
                let population = Values::default().count(tx, &query).await?;
                brake::note_population(tx, kind, population).await?;
                brake.limit = brake.limit.max(limits.limit(kind, population));
            }
        }
        Ok(brake)
    }

    /// While anything waits there is none, since time alone must not let a wave go on.
    fn room(&self) -> usize {
        let room = usize::try_from(i64::from(self.limit) - self.reading.passed).unwrap_or(0);
        if self.reading.is_applied { 0 } else { room }
    }

    /// For distinct subjects that have no pass. The caller has the others wait.
    pub async fn admit(
        &self,
        tx: &mut Tx,
        purpose: Purpose,
        mut asks: Vec<Ask>,
    ) -> Result<Admission, Error> {
        asks.sort_by(|one, other| (one.1, &one.0).cmp(&(other.1, &other.0)));
        let beyond = asks.split_off(self.room().min(asks.len()));
        brake::pass_provisionally(tx, self.kind, purpose, &asks).await?;
        let mut admission = Admission {
            passing: asks.into_iter().map(|(id, _)| id).collect(),
            ..Admission::default()
        };
        for ask in beyond {
            let Some((loser, lost)) = brake::take_pass(tx, self.kind, purpose, &ask).await? else {
                break;
            };
            admission.displaced.extend((lost == Purpose::Erasure).then_some(loser));
            admission.passing.push(ask.0);
        }
        Ok(admission)
    }

    /// Publishes `brake.applied`, if this transaction has made the first thing wait.
    pub async fn announce(self, tx: &mut Tx) -> Result<(), Error> {
        Ok(brake::announce(tx, self.kind, self.reading, self.limit).await?)
    }
}

/// For a job that has come to these subjects. It decides about all that are due, since the earliest may come last by their
/// ids. False if some are left for another transaction.
pub(crate) async fn admit_due(
    tx: &mut Tx,
    rulebook: &Rulebook,
    selection: Selection,
    ids: &[String],
) -> Result<bool, Error> {
    let kind = selection.kind;
    let due = brake::due(tx, selection, &rulebook.root(kind)?.dataset, ids, PER_ROUND).await?;
    if !due.is_empty() {
        let brake = Brake::lock(tx, rulebook, kind, due.len()).await?;
        let (passing, waiting) = due.split_at(brake.room().min(due.len()));
        brake::pass_due(tx, kind, passing).await?;
        transitions::stop_at_brake(tx, kind, waiting).await?;
        brake.announce(tx).await?;
    }
    Ok(due.len() < PER_ROUND)
}
