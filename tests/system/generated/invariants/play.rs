//! Takes a scenario's steps on the real programs, and has the judge look at what each has changed.

use std::collections::{BTreeMap, BTreeSet};

use sqlx::AssertSqlSafe;

use super::judge::{Judge, Thing, Violation};
use super::leaks::telltale;
use super::rest::is_at_rest;
use super::scenario::{Act, DEBTOR, Feature, INACTIVE, Place, Scenario, Step, Subject};
use super::schema::Schema;
use super::{application, poison};
use crate::support::*;

#[derive(Default)]
pub struct Outcome {
    pub violations: Vec<Violation>,
    /// The rows and objects that Lapse changed, and those that it had to leave.
    pub changed: u64,
    pub protected: u64,
    /// The application's writes that the guard refused.
    pub refused: u64,
    /// The receipts that were compared with what is left, and the subjects from whom "erased" was withheld.
    pub erased: u64,
    pub withheld: u64,
    /// The rows and objects that extracts had.
    pub extracted: u64,
    /// The accounts that a poison kept from their end.
    pub poisoned: u64,
}

struct Player<'a> {
    world: World,
    schema: Schema<'a>,
    judge: Judge,
    /// All that were sent. One that became a dead letter protects too.
    holds_sent: usize,
    /// The subjects that were erased after the last step.
    erased: String,
    /// The table whose link a new policy has dropped.
    unlinked: Option<Place>,
    seed: u64,
    outcome: Outcome,
}

impl Outcome {
    /// For a scenario that has panicked, as when Lapse never comes to rest.
    pub fn unfinished(seed: u64) -> Self {
        let (kind, detail) =
            ("the scenario doesn't end".to_owned(), "see its panic above".to_owned());
        Self { violations: vec![Violation { seed, kind, detail }], ..Self::default() }
    }

    pub fn add(&mut self, other: Self) {
        self.violations.extend(other.violations);
        self.changed += other.changed;
        self.protected += other.protected;
        self.refused += other.refused;
        self.erased += other.erased;
        self.withheld += other.withheld;
        self.extracted += other.extracted;
        self.poisoned += other.poisoned;
    }
}

#[tokio::main(flavor = "current_thread")]
pub async fn play(scenario: &Scenario) -> Outcome {
    let (schema, seed) = (Schema::new(&scenario.features), scenario.seed);
    let mut world = World::before_setup(&schema.sql()).await;
    let set_up = world.set_up(&schema.policy(None));
    assert!(set_up.output().contains("in force"), "SEED={seed}: {}", set_up.errors());
    world.set("RUST_LOG", "warn");
    world.set("LAPSE_RETRIES", 0);
    // With one connection, work that needs two at once would never end.
    world.set("LAPSE_CONNECTIONS", [1, 2, 14][seed as usize % 3]);
    let _workers = world.start_all();
    world.sql(&schema.migration()).await;
    let (judge, outcome) = Default::default();
    let mut player = Player {
        world,
        schema,
        judge,
        holds_sent: 0,
        erased: String::new(),
        unlinked: None,
        seed,
        outcome,
    };
    player.schema.objects.iter().for_each(|(key, words)| player.put(key, words));
    player.look(None).await;
    let mut protected = BTreeSet::new();
    let first_request =
        scenario.steps.iter().position(|step| matches!(step, Step::Ask(_) | Step::EraseNow(_)));
    for (place, step) in scenario.steps.iter().enumerate() {
        if Some(place) == first_request {
            player.read_extract(seed as u32 % 4 + 1);
            player.read_extract((seed as u32 + 1) % 4 + 1);
        }
        player.take(*step).await;
        player.world.until(&is_at_rest(&[])).await;
        player.look(Some(*step)).await;
        player.answer(*step).await;
        player.read_receipts(*step).await;
        protected.extend(player.judge.protected().cloned());
    }
    player.read_extract((seed as u32 + 2) % 4 + 1);
    let withheld =
        player.world.count("lapse.stops WHERE cause IN ('remains', 'unverified')").await as u64;
    Outcome { protected: protected.len() as u64, withheld, ..player.outcome }
}

/// As the ledger names it.
fn named(kind: &str, id: &str) -> Subject {
    let number = id.trim_start_matches("user").parse().unwrap();
    if kind == "account" { Subject::Account(number) } else { Subject::Workspace(number) }
}

impl Player<'_> {
    /// An object's content is its tag.
    fn put(&self, key: &str, words: &str) {
        self.world.put_files([key]);
        std::fs::write(self.world.objects().join(key), format!("{key} {words}")).unwrap();
    }

    fn scope(&self, subject: Subject) -> Value {
        match subject {
            Subject::Account(id) => json!({ "account_id": self.schema.account_id(id) }),
            Subject::Workspace(id) => json!({ "workspace_id": id }),
            Subject::Row(place, id) => rows(place.table(), [id]),
        }
    }

    /// Gives whether it was applied.
    async fn send(&self, event: Value) -> bool {
        self.world.publish(&event).await;
        let id = event["id"].as_str().unwrap();
        eventually("an answer", async || match &*self.world.refusal(&event).await {
            "" => self.world.has_heard("event.rejected", "event_id", id).await.then_some(false),
            refusal => Some(refusal == "-"),
        })
        .await
    }

    async fn take(&mut self, step: Step) {
        if self.schema.has(Feature::Inactive)
            && matches!(step, Step::Job("accounts") | Step::Poison(..))
        {
            self.judge.asked.insert(Subject::Account(INACTIVE).name());
        }
        match step {
            Step::Hold(subject, narrowed_to) => {
                let mut scope = self.scope(subject);
                narrowed_to.into_iter().for_each(|place| scope["dataset"] = json!(place.table()));
                self.holds_sent += 1;
                if self.send(hold(&self.holds_sent.to_string(), scope)).await {
                    self.judge.holds.push((subject, narrowed_to));
                }
            }
            Step::ReleaseAll => {
                for number in 1..=self.holds_sent {
                    self.send(release(&number.to_string())).await;
                }
                self.judge.holds.clear();
            }
            Step::Ask(subject) => {
                let event = match subject {
                    Subject::Account(id) => request(self.schema.account_id(id)),
                    Subject::Workspace(id) => delete_workspace(id),
                    Subject::Row(Place::Boards, id) => {
                        delete_data(admin(Place::Boards.owner(id).into()), self.scope(subject))
                    }
                    Subject::Row(place, id) => delete_data(
                        user(self.schema.account_id(place.owner(id))),
                        self.scope(subject),
                    ),
                };
                if self.schema.has(Feature::Debt) && subject == Subject::Account(DEBTOR) {
                    self.send(event).await;
                } else {
                    self.ask(subject, event).await;
                }
            }
            Step::EraseNow(id) => {
                self.ask(Subject::Account(id), erase(self.schema.account_id(id))).await
            }
            Step::Job(name) if self.schema.policy(None).contains(&format!("jobs.{name}")) => {
                self.judge.has_purged |= name == "purge";
                self.send(timer(name)).await;
            }
            Step::Job(_) => {}
            Step::Unlink(place) => {
                self.world.set_up(&self.schema.policy(Some(place)));
                self.unlinked = Some(place);
            }
            Step::Update => {
                let file = self.world.file("updated.toml", self.schema.policy(None));
                self.world.lapse(&["init", "--update", &file]).succeeds();
                self.world.set_up(&std::fs::read_to_string(file).unwrap()).succeeds();
            }
            Step::Application(act) => self.act(act).await,
            Step::Poison(account, kind) if self.schema.has(Feature::Pills) => {
                match poison::endure(&self.world, &self.schema, account, kind).await {
                    Ok(has_worked) => self.outcome.poisoned += u64::from(has_worked),
                    Err((kind, detail)) => {
                        self.report(kind.to_owned(), format!("at {step:?}, {detail}"))
                    }
                }
            }
            Step::Poison(..) => {}
        }
    }

    async fn ask(&mut self, subject: Subject, event: Value) {
        if self.send(event).await {
            let there =
                subject.names().into_iter().filter(|name| self.judge.things.contains_key(name));
            self.judge.asked.extend(there);
        }
    }

    async fn act(&mut self, act: Act) {
        if let Act::Revive(account) = act {
            let id = self.schema.account_id(account);
            let is_erased =
                format!("lapse.subjects WHERE (kind, id, state) = ('account', '{id}', 'erased')");
            if self.world.count(&is_erased).await == 0 {
                return;
            }
        }
        let Err(error) =
            self.world.as_application(&application::sql(act, &self.schema, &self.judge)).await
        else {
            if let (Act::Revive(account) | Act::Replace(account), true) =
                (act, self.schema.has_prefix())
            {
                self.put(&self.schema.in_prefix(account, "new"), &format!("^a{account}b"));
                // The application has given the folder away too, with what it left there.
                let left = self.schema.in_prefix(account, "cv");
                if act == Act::Replace(account) && self.judge.things.contains_key(&left) {
                    self.put(&left, &format!("^a{account} ^a{account}b"));
                }
            }
            return;
        };
        let is_refusal = error.contains("the retention policy forbids");
        let has_cause = self.holds_sent > 0 || self.schema.has(Feature::StrictGuard);
        self.outcome.refused += u64::from(is_refusal);
        if !(is_refusal && has_cause || error.contains("violates")) {
            self.report(
                "a write of the application fails for no reason".to_owned(),
                format!("{act:?}: {error}"),
            );
        }
    }

    /// Does what a `first` participant is asked, and confirms.
    async fn answer(&mut self, step: Step) {
        const OPEN: &str = "lapse.confirmations c JOIN lapse.subjects s ON (s.kind, s.id) = (c.kind, subject_id) WHERE confirmed_at IS NULL";
        const WILL_BE_ASKED: &str = "attempts = 0 AND heir IS NULL
            AND NOT lapse.is_held(ARRAY[lapse.name(CASE s.kind WHEN 'account' THEN 'users' ELSE 'orgs' END, s.id), '*'] || lineage, NULL)";
        while self.schema.has(Feature::First) {
            self.world.until(&format!("NOT EXISTS (SELECT FROM {OPEN} AND {WILL_BE_ASKED})")).await;
            let asked = self
                .world
                .list(&format!(
                    "concat_ws(':', c.id, s.kind, s.id, handed_over) FROM {OPEN} AND attempts > 0"
                ))
                .await;
            let Some(request) = asked.split_whitespace().next() else { return };
            let [request, kind, id, is_late] = Vec::from_iter(request.split(':'))[..] else {
                panic!("{asked}")
            };
            let subject = named(kind, id);
            // A row that the policy doesn't link to the subject can't keep the request back.
            let is_linked =
                |name: &str| self.judge.tags.above(name, "^", &|_| true).contains(&subject.name());
            let below = self.judge.below(&subject.name());
            if let Some(name) = below
                .iter()
                .find(|name| is_late == "f" && is_linked(name) && self.judge.is_held(name))
            {
                let detail = format!(
                    "at {step:?}, for {subject:?} with `{}`",
                    self.judge.tags.describe(name)
                );
                self.report("the application is asked to delete what is held".to_owned(), detail);
            }
            if is_late == "f" && self.schema.keeps_nothing() {
                // Where a foreign key refuses this, all is left to Lapse.
                _ = self
                    .world
                    .as_application(&application::delete_carelessly(
                        subject,
                        &self.schema,
                        &self.judge,
                    ))
                    .await;
                // This time Lapse answers for what is left.
                let abandoned = self.judge.abandoned.clone();
                self.look(Some(Step::Application(Act::Delete(subject)))).await;
                self.judge.abandoned = abandoned;
            }
            self.send(confirm(&json!({ "participant": "app", "request_id": request }))).await;
            self.world.until(&is_at_rest(&[])).await;
            self.look(Some(step)).await;
        }
    }

    fn report(&mut self, kind: String, detail: String) {
        self.outcome.violations.push(Violation { seed: self.seed, kind, detail });
    }

    /// Compares everything with what it was before the step.
    async fn look(&mut self, step: Option<Step>) {
        let (found, mut objections) = (self.read().await, Vec::new());
        self.judge.reached =
            self.world.list("name FROM reached").await.split(' ').map(str::to_owned).collect();
        let name_of = |tag: &str| tag.split(' ').next().unwrap().to_owned();
        let now =
            BTreeMap::from_iter(found.iter().map(|(tag, thing)| (name_of(tag), thing.clone())));
        for (name, before) in
            self.judge.things.iter().filter(|(name, own)| now.get(*name) != Some(own))
        {
            let (after, is_strict) = (now.get(name), self.schema.has(Feature::StrictGuard));
            let (who, objection) = match step {
                Some(Step::Application(_)) => {
                    ("the application", self.judge.objection_to_application(name, after, is_strict))
                }
                _ => ("Lapse", self.judge.objection(name, after)),
            };
            self.outcome.changed += u64::from(who == "Lapse");
            self.judge.abandoned.extend((who != "Lapse" && after.is_none()).then(|| name.clone()));
            let verb = if after.is_some() { "changed" } else { "deleted" };
            let by = if self.judge.reached.contains(name) { ", by a trigger," } else { "" };
            let family = if Place::ALL.iter().any(|own| own.table() == before.place) {
                "rows"
            } else {
                before.place
            };
            objections.extend(objection.map(|cause| {
                let detail = format!(
                    "at {step:?}, `{}` of {}",
                    self.judge.tags.describe(name),
                    before.place
                );
                (format!("{who} {verb}{by} what is {cause}, in {family}"), detail)
            }));
        }
        let is_counted =
            |place: &Place| self.schema.has_counter(*place) && self.unlinked != Some(*place);
        if !matches!(step, Some(Step::Application(_))) {
            let wrong = Place::ALL
                .into_iter()
                .filter(is_counted)
                .flat_map(|own| self.judge.miscounted(own, &now));
            objections.extend(
                wrong.map(|own| ("a counter is wrong".to_owned(), format!("at {step:?}, {own}"))),
            );
        }
        objections.into_iter().for_each(|(kind, detail)| self.report(kind, detail));
        found.iter().for_each(|(tag, _)| drop(self.judge.tags.learn(tag)));
        self.judge.things = now;
    }

    /// For each subject that the step has made erased.
    async fn read_receipts(&mut self, step: Step) {
        let erased =
            self.world.list("kind || ':' || id FROM lapse.subjects WHERE state = 'erased'").await;
        let before = std::mem::replace(&mut self.erased, erased.clone());
        for name in
            erased.split_whitespace().filter(|name| !before.split(' ').any(|old| old == *name))
        {
            let (kind, id) = name.split_once(':').unwrap();
            let (subject, receipt) = (named(kind, id), self.world.receipt(kind, id));
            let describe = |(place, names): (&str, Vec<&String>)| {
                let tags =
                    Vec::from_iter(names.into_iter().map(|name| self.judge.tags.describe(name)));
                let kept = listed(&receipt["kept"], &["dataset", "rows", "reason"]);
                (
                    format!("a receipt doesn't admit to what is left in {place}"),
                    format!("at {step:?}, {name} keeps [{kept}] and leaves {tags:?}"),
                )
            };
            let mut left = self.judge.unadmitted(subject, &receipt);
            // Once the policy has dropped their link, neither a column nor their text says whose the parts are.
            left.retain(|place, _| *place != "parts" || self.unlinked != Some(Place::Parts));
            let found = Vec::from_iter(left.into_iter().map(describe));
            found.into_iter().for_each(|(kind, detail)| self.report(kind, detail));
            let page = self.world.call(&format!("receipt {kind} {id} --html")).succeeds();
            if let Some(word) = telltale(&page) {
                self.report(
                    format!("a person's receipt has `{word}`"),
                    format!("at {step:?}, that of {name}"),
                );
            }
            self.outcome.erased += 1;
        }
    }

    /// No extract is made of an account that has gone, or while the schema has drifted.
    fn read_extract(&mut self, account: u32) {
        let copy = match self.world.try_extract(&self.schema.account_id(account)) {
            Ok(copy) => copy,
            Err(error) if error.contains("there is no account") || error.contains("diaries") => {
                return;
            }
            Err(error) => return self.report("an extract fails".to_owned(), error),
        };
        if let Some(word) = telltale(&copy.text()) {
            self.report(format!("an extract has `{word}`"), format!("that of account {account}"));
        }
        for (entry, bytes) in copy.entries.iter().filter(|(entry, _)| *entry != "index.html") {
            let tags = match serde_json::from_slice::<Vec<Value>>(bytes) {
                Ok(rows) => {
                    Vec::from_iter(rows.iter().map(|row| row["tag"].as_str().unwrap().to_owned()))
                }
                Err(_) => vec![String::from_utf8_lossy(bytes).into_owned()],
            };
            for tag in tags {
                self.outcome.extracted += 1;
                if let Some(cause) = self.judge.leak(account, tag.split(' ').next().unwrap()) {
                    self.report(
                        format!("an extract has what is {cause}"),
                        format!("account {account} gets `{tag}` in {entry}"),
                    );
                }
            }
        }
    }

    /// Every row and object, with its tag.
    async fn read(&self) -> Vec<(String, Thing)> {
        let tables = &self.schema.tables;
        let select = |place: usize| {
            format!("SELECT {place}, tag, to_jsonb(own) FROM {} own", tables[place].name)
        };
        let sql = Vec::from_iter((0..tables.len()).map(select)).join(" UNION ALL ");
        let rows: Vec<(i32, String, Value)> =
            sqlx::query_as(AssertSqlSafe(sql)).fetch_all(&self.world.database).await.unwrap();
        let rows = rows.into_iter().map(|(place, tag, content)| {
            (tag, Thing { place: tables[place as usize].name, content })
        });
        let keys = self.world.files();
        let tags = keys
            .split_whitespace()
            .map(|key| std::fs::read_to_string(self.world.objects().join(key)).unwrap());
        rows.chain(tags.map(|tag| (tag.clone(), Thing { place: "objects", content: json!(tag) })))
            .collect()
    }
}
