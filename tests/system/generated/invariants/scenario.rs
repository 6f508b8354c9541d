//! What a seed stands for: some features, and the steps that the platform and the application take.

use fastrand::Rng;

use self::Feature::*;
use self::Place::*;

pub const INACTIVE: u32 = 2;
pub const DEBTOR: u32 = 3;

/// The tables that every schema has. Docs are an account's, parts are a doc's, and boards are a workspace's.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Place {
    Docs,
    Parts,
    Boards,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Feature {
    /// Accounts are in workspaces by a table of their own, and not by a column.
    Members,
    StrictGuard,
    /// Of a type whose schema is outside the search path.
    CaselessIds,
    /// The accounts' time of creation is not called `created_at`.
    InsertedAt,
    Prefix,
    NoStatistics,
    /// Rows that name their account in JSON, in a text column.
    JsonText,
    /// [`INACTIVE`] has not been seen for years.
    Inactive,
    /// `refuse_if` keeps [`DEBTOR`] from asking for deletion.
    Debt,
    /// Each account follows another, by a link that doesn't pin.
    Follows,
    /// The application is a `first` participant.
    First,
    Expires(Place),
    Floor(Place),
    Immutable(Place),
    HoldFlag(Place),
    Cascade(Place),
    NoForeignKey(Place),
    Partitions(Place),
    /// A link to another account, which is cleared when that goes.
    Editor(Place),
    /// That link is cleared to -1, where the ids are numbers.
    Ghost(Place),
    /// Each parent counts its rows of this table.
    Counter(Place),
    Replies(Place),
    /// Bills with a `keep` link to the account, and a second link to this table.
    Bills(Place),
    /// Some of the keys are the column's default.
    Files(Place),
    /// Keys of objects that lie in somebody else's folder.
    BorrowedFiles(Place),
    Folders(Place),
    /// Keys that are made from parts of a column.
    MadeKeys(Place),
    OwnedParents(Place),
    /// Owned parents that have an account or a workspace of their own.
    ClaimedParents(Place),
    /// Owned parents with children that are not due.
    SignedParents(Place),
    History(Place),
    /// The link of that history names its type by a row of another table.
    NamedType(Place),
    /// No foreign key and no link leads to its parent. Its text has its account's address.
    Unlinked(Place),
    /// A secret in a column, with copies in JSON and in the history, which the policy puts into extracts.
    Secrets(Place),
    /// Confidential rows that keep every other account and a row of this table, and rows that mention them.
    Probes(Place),
    /// A table that the policy ignores has the addresses of every other account.
    Queue,
    /// A migration adds a table after `lapse setup`.
    NewTable(Tie),
    /// A trigger that changes the very row which is being updated.
    Stamp(Place, Effect),
    Trigger(Source, Timing, Effect, Place),
    /// A table with a row for each account, whose deletion [`Step::Poison`] can spoil.
    Pills,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Poison {
    Error,
    Lock,
    Slowness,
}

/// What says whose a row of a new table is.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Tie {
    ForeignKey,
    Id,
    Address,
}

/// What sets a trigger off.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Source {
    Deleting(Place),
    Updating(Place),
    Disabling,
    Revoking,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Timing {
    Row,
    Statement,
    Deferred,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Effect {
    Delete,
    Blank,
    Count,
    Touch,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Subject {
    Account(u32),
    Workspace(u32),
    Row(Place, u32),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Step {
    /// With the table that narrows it.
    Hold(Subject, Option<Place>),
    ReleaseAll,
    /// An account or a workspace then waits for its job.
    Ask(Subject),
    EraseNow(u32),
    Job(&'static str),
    /// A new policy, in which this table has lost the link to its parent.
    Unlink(Place),
    /// A new policy, to which `lapse init --update` has added the new table.
    Update,
    Application(Act),
    /// The erase job runs while this account is poisoned, and again once it is cured.
    Poison(u32, Poison),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Act {
    Delete(Subject),
    Edit(Place, u32),
    /// To the other workspace.
    Move(Subject),
    /// The person signs in again, once their account has been erased.
    Revive(u32),
    /// Deletes the account, and gives its id to somebody else.
    Replace(u32),
}

#[derive(Clone)]
pub struct Scenario {
    pub seed: u64,
    pub features: Vec<Feature>,
    pub steps: Vec<Step>,
}

impl Place {
    pub const ALL: [Self; 3] = [Docs, Parts, Boards];

    pub fn table(self) -> &'static str {
        ["docs", "parts", "boards"][self as usize]
    }

    /// An old row, and then a young one, for each parent.
    pub fn ids(self) -> std::ops::Range<u32> {
        let first = 100 * (self as u32 + 1);
        first..first + [8, 16, 4][self as usize]
    }

    /// The id of the row's parent.
    pub fn parent(self, id: u32) -> u32 {
        (id % 100) / 2 + if self == Parts { Docs.ids().start } else { 1 }
    }

    /// The account, or for a board the workspace, that has the row at the start.
    pub fn owner(self, id: u32) -> u32 {
        if self == Parts { Docs.parent(self.parent(id)) } else { self.parent(id) }
    }
}

/// Accounts 1 and 2 start in workspace 1, and 3 and 4 in workspace 2.
pub fn home(account: u32) -> u32 {
    account.div_ceil(2)
}

/// One of each kind of feature, at this place.
fn every_feature(place: Place, random: &mut Rng) -> Vec<Feature> {
    let mut all = vec![Members, StrictGuard, CaselessIds, InsertedAt, Prefix, NoStatistics, Queue];
    all.extend([JsonText, Inactive, Debt, Follows, First]);
    all.push(NewTable(pick(random, [Tie::ForeignKey, Tie::Id, Tie::Address])));
    let at_place = [
        Expires,
        Floor,
        Immutable,
        HoldFlag,
        Cascade,
        NoForeignKey,
        Partitions,
        Editor,
        Replies,
        Bills,
        Files,
        BorrowedFiles,
        Folders,
        OwnedParents,
        ClaimedParents,
        SignedParents,
        History,
        Unlinked,
        Secrets,
        Probes,
        Ghost,
        Counter,
        MadeKeys,
        NamedType,
    ];
    all.extend(at_place.map(|feature| feature(place)));
    all.push(Stamp(place, pick(random, [Effect::Count, Effect::Touch])));
    let other = pick(random, Place::ALL.into_iter().filter(|other| *other != place));
    let (from, to) = pick(random, [(place, other), (other, place)]);
    let sources = [Source::Deleting(from), Source::Deleting(from), Source::Updating(from)];
    for source in sources.into_iter().chain([Source::Disabling, Source::Revoking]) {
        let timing = pick(random, [Timing::Row, Timing::Statement, Timing::Deferred]);
        let effect = pick(
            random,
            [Effect::Delete, Effect::Delete, Effect::Blank, Effect::Count, Effect::Touch],
        );
        all.push(Trigger(source, timing, effect, to));
    }
    all
}

fn pick<T>(random: &mut Rng, choices: impl IntoIterator<Item = T>) -> T {
    random.choice(Vec::from_iter(choices)).unwrap()
}

impl Scenario {
    /// Consecutive seeds go through every pair of features, and put the two at one place. Others join them by chance.
    pub fn generate(seed: u64) -> Self {
        let random = &mut Rng::with_seed(seed);
        let place = pick(random, [Docs, Docs, Parts, Boards]);
        let all = every_feature(place, random);
        let pairs =
            Vec::from_iter((0..all.len()).flat_map(|one| (0..one).map(move |other| (one, other))));
        // With a prime for a stride, a short run has no feature in all its pairs.
        let (one, other) = pairs[(seed * 101) as usize % pairs.len()];
        let mut features = vec![all[one], all[other]];
        for _ in 0..random.usize(2..6) {
            let at = pick(random, [place, place, Docs, Parts, Boards]);
            let all = every_feature(at, random);
            features.push(pick(random, all));
        }
        let needed = Vec::from_iter(features.iter().filter_map(|feature| match *feature {
            Ghost(place) => Some(Editor(place)),
            NamedType(place) => Some(History(place)),
            _ => None,
        }));
        features.extend(needed);
        features.extend(random.bool().then_some(Expires(place)));
        // A row that the policy takes for nobody's may own a parent in any workspace.
        if features.iter().any(|feature| matches!(feature, Unlinked(_))) {
            features.retain(|feature| !matches!(feature, ClaimedParents(_)));
        }
        // No policy may have both. And a poisoned account has to reach Lapse's own deletion.
        if features.contains(&Follows) || seed.is_multiple_of(4) {
            features.retain(|feature| *feature != First);
        }
        let migrates = features.iter().any(|feature| matches!(feature, NewTable(_)));
        let mut steps = steps(place, migrates, random);
        if seed.is_multiple_of(4) {
            features.push(Pills);
            let poison = [Poison::Error, Poison::Lock, Poison::Slowness][(seed / 4 % 3) as usize];
            let asks = (1..=4).map(|account| Step::Ask(Subject::Account(account)));
            let first_request = steps
                .iter()
                .position(|step| matches!(step, Step::Ask(_) | Step::EraseNow(_)))
                .unwrap();
            steps.splice(
                first_request..first_request,
                asks.chain([Step::Poison(random.u32(1..=4), poison)]),
            );
        }
        Self { seed, features, steps }
    }

    /// Counts through the features, and then the steps.
    pub fn without(&self, place: usize) -> Self {
        let mut smaller = self.clone();
        match place.checked_sub(self.features.len()) {
            Some(step) => drop(smaller.steps.remove(step)),
            None => drop(smaller.features.remove(place)),
        }
        smaller
    }
}

/// Most steps are about one account and its workspace, so that they meet.
fn steps(place: Place, migrates: bool, random: &mut Rng) -> Vec<Step> {
    let (account, mut steps) = (random.u32(1..=4), Vec::new());
    let row = |random: &mut Rng, account: u32| {
        let place = pick(random, [place, place, Docs, Parts, Boards]);
        let owner = if place == Boards { home(account) } else { account };
        (place, pick(random, place.ids().filter(|id| place.owner(*id) == owner)))
    };
    let subject = |random: &mut Rng| {
        let any = random.u32(1..=4);
        let account = pick(random, [account, account, any]);
        let (place, id) = row(random, account);
        pick(
            random,
            [Subject::Account(account), Subject::Workspace(home(account)), Subject::Row(place, id)],
        )
    };
    let act = |random: &mut Rng| {
        let (place, id) = row(random, account);
        let (row, account_row) = (Subject::Row(place, id), Subject::Account(account));
        let acts = [
            Act::Delete(row),
            Act::Delete(row),
            Act::Edit(place, id),
            Act::Move(row),
            Act::Move(account_row),
        ];
        Step::Application(pick(random, acts.into_iter().chain([Act::Delete(account_row)])))
    };
    let jobs = ["purge", "workspaces", "accounts"].map(Step::Job);

    steps.extend((0..random.usize(0..3)).map(|_| act(random)));
    for _ in 0..pick(random, [0, 1, 1, 2, 2]) {
        let subject = subject(random);
        let narrows = !matches!(subject, Subject::Row(..)) && random.u8(0..3) == 0;
        steps.push(Step::Hold(subject, narrows.then_some(place)));
    }
    steps.extend((0..random.usize(0..2)).map(|_| act(random)));
    for _ in 0..random.usize(1..4) {
        let asks =
            [Step::Ask(subject(random)), Step::Ask(subject(random)), Step::EraseNow(account)];
        steps.push(pick(random, asks));
    }
    steps.extend((random.u8(0..6) == 0).then_some(Step::Application(Act::Replace(account))));
    steps.extend(jobs);
    steps.extend([Step::Update, Step::Job("accounts")].into_iter().filter(|_| migrates));
    match random.u8(0..6) {
        0 => steps.extend([Step::Unlink(place), Step::Job("purge")]),
        1 | 2 => steps.extend([Step::Application(Act::Revive(account)), Step::Job("accounts")]),
        _ => {
            let leaves = Step::Application(Act::Move(Subject::Account(account)));
            let other = act(random);
            steps.extend([pick(random, [leaves, other]), Step::ReleaseAll, Step::Job("purge")]);
        }
    }
    steps
}
