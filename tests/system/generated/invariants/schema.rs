//! The tables, rows, objects and policy that a list of features stands for.

use super::scenario::Feature::{self, *};
use super::scenario::Place::{self, *};
use super::scenario::{DEBTOR, INACTIVE, Source, Subject, Tie, home};
use super::table::Table;
use super::triggers;
use crate::support::{dataset, small_policy};

const OLD: &str = "'2020-01-01'";

pub struct Schema<'a> {
    features: &'a [Feature],
    /// Parents come first.
    pub tables: Vec<Table>,
    /// Each key, with the words of its tag.
    pub objects: Vec<(String, String)>,
}

pub fn address(account: u32) -> String {
    format!("{account}@example.org")
}

fn is_old(id: u32) -> bool {
    id.is_multiple_of(2)
}

/// Another one, of this many.
fn other(id: u32, count: u32) -> u32 {
    id % count + 1
}

impl<'a> Schema<'a> {
    pub fn new(features: &'a [Feature]) -> Self {
        let mut schema = Self { features, tables: Vec::new(), objects: Vec::new() };
        schema.add_people();
        schema.add_assets();
        Place::ALL.into_iter().for_each(|place| schema.add_content(place));
        schema.add_bills();
        schema.add_probes();
        schema.add_history();
        schema.add_strangers();
        schema.add_pills();
        schema.add_hooks();
        schema.add_follows();
        schema
    }

    pub fn has(&self, feature: Feature) -> bool {
        self.features.contains(&feature)
    }

    /// The first place that has one of these features.
    fn first(&self, kinds: &[fn(Place) -> Feature]) -> Option<Place> {
        Place::ALL.into_iter().find(|place| kinds.iter().any(|kind| self.has(kind(*place))))
    }

    fn has_trigger_on(&self, source: Source) -> bool {
        self.features.iter().any(|feature| matches!(feature, Trigger(own, ..) if *own == source))
    }

    /// As an event names it.
    pub fn account_id(&self, account: u32) -> String {
        if self.has(CaselessIds) { format!("user{account}") } else { account.to_string() }
    }

    /// As a column that links to the account has it.
    pub fn account_value(&self, account: u32) -> String {
        format!("'{}'", self.account_id(account).to_uppercase())
    }

    fn account_type(&self) -> &'static str {
        if self.has(CaselessIds) { "extensions.citext" } else { "int" }
    }

    fn link_to_account(&self, table: &mut Table, how: &str, account: impl Fn(u32) -> u32) {
        let definition = format!("user_id {} NOT NULL REFERENCES users", self.account_type());
        table.column(&definition, |id| self.account_value(account(id)));
        table.link(&format!("user_id users {how}")).tag(|id| format!("^a{}", account(id)));
    }

    fn link_to_workspace(table: &mut Table, workspace: impl Fn(u32) -> u32) {
        table.column("org_id int NOT NULL REFERENCES orgs", &workspace);
        table.link("org_id orgs delete").tag(|id| format!("^w{}", workspace(id)));
    }

    fn add_people(&mut self) {
        let mut orgs = Table::new("orgs", 1..=2, |id| format!("w{id}"));
        orgs.column("id int PRIMARY KEY", |id| id);
        let mut users = Table::new("users", 1..=4, |id| format!("a{id}"));
        let created = if self.has(InsertedAt) { "inserted_at" } else { "created_at" };
        users
            .column(&format!("id {} PRIMARY KEY", self.account_type()), |id| {
                format!("'{}'", self.account_id(id))
            })
            .column("email text", |id| format!("'{}'", address(id)))
            .column(&format!("{created} timestamptz DEFAULT clock_timestamp()"), |_| OLD)
            .column("locked bool DEFAULT false", |_| false)
            .column("number int", |id| id)
            .column(
                "seen timestamptz DEFAULT now()",
                |id| if id == INACTIVE { OLD } else { "now()" },
            )
            .key("anonymize.email = 'null'");
        let mut more = Vec::new();
        if self.has(Members) {
            users.tag(|id| format!("%w{}", home(id)));
            let mut members = Table::of_rows("members", 11..=14);
            self.link_to_account(&mut members, "delete", |id| id - 10);
            Self::link_to_workspace(&mut members, |id| home(id - 10));
            more.push(members);
        } else {
            Self::link_to_workspace(&mut users, home);
        }
        if self.has_trigger_on(Source::Revoking) {
            let mut tokens = Table::of_rows("tokens", 21..=24);
            self.link_to_account(&mut tokens, "delete", |id| id - 20);
            tokens.column("number int", |id| id - 20).key("revoke = true").tag(|_| "credential");
            more.push(tokens);
        }
        self.tables.extend([orgs, users].into_iter().chain(more));
        for account in (1..=4).filter(|_| self.has_prefix()).collect::<Vec<_>>() {
            self.objects.push((self.in_prefix(account, "cv"), format!("^a{account}")));
        }
    }

    fn add_pills(&mut self) {
        if self.has(Pills) {
            let mut pills = Table::of_rows("pills", 31..=34);
            self.link_to_account(&mut pills, "delete", |id| id - 30);
            self.tables.push(pills);
        }
    }

    fn add_hooks(&mut self) {
        if !self.has(JsonText) {
            return;
        }
        let payload = |id: u32| match id {
            85 => "'{ping'".to_owned(),
            _ => format!("'{{\"user\": {{\"id\": \"{}\"}}}}'", self.account_id(id - 80)),
        };
        let mut hooks = Table::of_rows("hooks", 81..=85);
        hooks.column("payload text", payload).link("payload users delete path = 'user.id'");
        hooks.tag(|id| if id == 85 { String::new() } else { format!("^a{}", id - 80) });
        self.tables.push(hooks);
    }

    fn add_follows(&mut self) {
        if !self.has(Follows) {
            return;
        }
        let (mut follows, followed) =
            (Table::of_rows("follows", 91..=94), |id: u32| ((id - 91) ^ 1) + 1);
        self.link_to_account(&mut follows, "delete", |id| id - 90);
        let definition = format!("followed_id {} REFERENCES users", self.account_type());
        follows.column(&definition, |id| self.account_value(followed(id)));
        follows
            .link("followed_id users delete pins = false")
            .tag(|id| format!("^a{}", followed(id)));
        follows.key("account_via = 'user_id'");
        follows.keys.extend((!self.has(Members)).then(|| "workspace_via = 'user_id'".to_owned()));
        self.tables.push(follows);
    }

    /// Whether each row below a subject is the policy's to delete, so that the application may as well do it.
    pub fn keeps_nothing(&self) -> bool {
        !self.features.iter().any(|own| {
            matches!(
                own,
                Floor(_)
                    | Immutable(_)
                    | Bills(_)
                    | Probes(_)
                    | Unlinked(_)
                    | ClaimedParents(_)
                    | Trigger(..)
            )
        })
    }

    pub fn has_counter(&self, place: Place) -> bool {
        let is_forbidden = place == Parts && self.has(Immutable(Docs));
        self.has(Counter(place)) && !self.has(Unlinked(place)) && !is_forbidden
    }

    pub fn has_prefix(&self) -> bool {
        self.has(Prefix) || self.first(&[BorrowedFiles]).is_some()
    }

    pub fn in_prefix(&self, account: u32, name: &str) -> String {
        format!("people/{}/{name}", self.account_id(account))
    }

    fn owning_place(&self) -> Option<Place> {
        self.first(&[OwnedParents, ClaimedParents, SignedParents])
    }

    /// The account or workspace of the row's owned parent. For every other pair of rows it is not the row's own.
    fn asset_owner(place: Place, id: u32) -> u32 {
        let owner = place.owner(id);
        if id % 4 < 2 { other(owner, if place == Boards { 2 } else { 4 }) } else { owner }
    }

    fn add_assets(&mut self) {
        let Some(place) = self.owning_place() else { return };
        let is_claimed = self.has(ClaimedParents(place));
        let mut assets = Table::of_rows("assets", place.ids().map(|id| id + 1000));
        let asset_owner = |id| Self::asset_owner(place, id - 1000);
        match place {
            _ if !is_claimed => {}
            Boards => Self::link_to_workspace(&mut assets, asset_owner),
            _ => self.link_to_account(&mut assets, "delete", asset_owner),
        }
        let is_the_rows = |id| !is_claimed || asset_owner(id) == place.owner(id - 1000);
        assets.tag(|id| if is_the_rows(id) { format!("^r{}", id - 1000) } else { String::new() });
        assets.column("key text", |id| format!("'assets/{id}'")).key("files = ['key']");
        self.objects
            .extend(assets.ids.iter().map(|id| (format!("assets/{id}"), format!("^r{id}"))));
        self.tables.push(assets);
        if self.has(SignedParents(place)) {
            let mut signatures = Table::of_rows("signatures", place.ids().map(|id| id + 2000));
            signatures
                .column("asset_id int NOT NULL REFERENCES assets", |id| id - 1000)
                .column("at timestamptz", |_| "now()")
                .link("asset_id assets delete")
                .key("clock = 'at'\ndelete_after = '7 years'")
                .tag(|id| format!("^r{} young", id - 1000));
            self.tables.push(signatures);
        }
    }

    /// The column and the table of a place's parent.
    pub fn parent_of(place: Place) -> (&'static str, &'static str) {
        [("user_id", "users"), ("doc_id", "docs"), ("org_id", "orgs")][place as usize]
    }

    /// What a row has in that column, and the name of that parent.
    pub fn parent_value(&self, place: Place, parent: u32) -> (String, String) {
        match place {
            Docs => (self.account_value(parent), Subject::Account(parent).name()),
            Parts => (parent.to_string(), Subject::Row(Docs, parent).name()),
            Boards => (parent.to_string(), Subject::Workspace(parent).name()),
        }
    }

    pub fn has_foreign_key(&self, place: Place) -> bool {
        !self.has(NoForeignKey(place)) && !self.has(Unlinked(place))
    }

    fn add_content(&mut self, place: Place) {
        let (mut table, (column, parent)) =
            (Table::of_rows(place.table(), place.ids()), Self::parent_of(place));
        let key = match (self.has_foreign_key(place), self.has(Cascade(place))) {
            (false, _) => String::new(),
            (_, true) => format!("REFERENCES {parent} ON DELETE CASCADE"),
            _ => format!("REFERENCES {parent}"),
        };
        let kind = if place == Docs { self.account_type() } else { "int" };
        let is_linked = !self.has(Unlinked(place));
        let body = |id| {
            if is_linked || place == Boards {
                "'written'".to_owned()
            } else {
                format!("'by {}'", address(place.owner(id)))
            }
        };
        let counter = if self.has_counter(place) { "counter = 'children'" } else { "" };
        let link = format!("{column} {parent} delete {counter}");
        table.links.extend(is_linked.then(|| link.trim().to_owned()));
        if self.has_counter(place) {
            // The application keeps no count, so this starts high enough never to stop at zero.
            let parents = self.tables.iter_mut().find(|own| own.name == parent).unwrap();
            parents.column("children int NOT NULL DEFAULT 50", |_| 50);
        }
        let is_owned = is_linked && !(place == Parts && self.has(Unlinked(Docs)));
        table.keys.extend(is_owned.then(|| "deletable_by = ['user', 'company_admin']".to_owned()));
        table
            .column(&format!("{column} {kind} NOT NULL {key}"), |id| {
                self.parent_value(place, place.parent(id)).0
            })
            .tag(|id| {
                format!(
                    "{}{}",
                    if is_linked { '^' } else { '?' },
                    self.parent_value(place, place.parent(id)).1
                )
            })
            .column("at timestamptz DEFAULT now()", |id| if is_old(id) { OLD } else { "now()" })
            .column("body text", body)
            .column("hits int", |_| 0)
            .column("touched_at timestamptz", |_| OLD)
            .column("number int", |id| id % 100 % 4 + 1)
            .key("clock = 'at'");
        if self.has(Secrets(place)) {
            table
                .column("mfa_seed text", |id| format!("'SECRET-{id}'"))
                .column("options text", |id| {
                    format!("'{{\"from\": \"SECRET-{id}\", \"apiKey\": \"SECRET\"}}'")
                });
        }
        table.is_partitioned = self.has(Partitions(place));
        self.add_periods(&mut table, place);
        self.add_links(&mut table, place);
        self.add_objects(&mut table, place);
        self.tables.push(table);
    }

    fn add_periods(&self, table: &mut Table, place: Place) {
        let expires = self.has(Expires(place));
        if expires {
            table
                .key("delete_after = '2 years'")
                .tag(|id| if is_old(id) { "old" } else { "young" });
        }
        if self.has(Floor(place)) {
            table.key("keep_at_least = '1 year'").tag(|id| if is_old(id) { "" } else { "floor" });
        }
        if self.has(Immutable(place)) {
            table
                .key("immutable = true")
                .tag(|id| if is_old(id) && expires { "" } else { "floor" });
        }
        if self.has(HoldFlag(place)) {
            table.column("held bool NOT NULL DEFAULT false", |_| false).key("hold_flag = 'held'");
        }
    }

    fn add_links(&self, table: &mut Table, place: Place) {
        if self.has(Editor(place)) {
            let has_ghost = self.has(Ghost(place)) && !self.has(CaselessIds);
            table
                .column(&format!("editor_id {}", self.account_type()), |id| {
                    self.account_value(other(id, 4))
                })
                .link(if has_ghost {
                    "editor_id users anonymize ghost = -1"
                } else {
                    "editor_id users anonymize"
                })
                .key("anonymize.body = 'null'")
                .tag(|id| format!("~a{}", other(id, 4)));
        }
        if self.has(Replies(place)) {
            let first = |id: u32| (!is_old(id) && id % 100 > 2).then(|| id - 3);
            let definition = format!("reply_to int REFERENCES {}", place.table());
            table
                .column(&definition, |id| first(id).map_or("NULL".to_owned(), |id| id.to_string()))
                .link(&format!("reply_to {} delete", place.table()))
                .tag(|id| first(id).map(|id| format!("^r{id}")).unwrap_or_default());
        }
        if self.owning_place() == Some(place) {
            table.column("asset_id int REFERENCES assets", |id| id + 1000);
            if self.has(ClaimedParents(place)) {
                let kind = if place == Boards { 'w' } else { 'a' };
                table.link("asset_id assets detach owns_parent = true");
                table.tag(|id| format!("~{kind}{}", Self::asset_owner(place, id)));
            } else {
                table.link("asset_id assets keep owns_parent = true");
            }
        }
    }

    fn add_objects(&mut self, table: &mut Table, place: Place) {
        let (name, mut files, mut objects) = (place.table(), Vec::new(), Vec::new());
        if self.has(Files(place)) {
            let own = |id: u32| (!id.is_multiple_of(100)).then(|| format!("uploads/{id}"));
            let value = |id| own(id).map_or("DEFAULT".to_owned(), |key| format!("'{key}'"));
            table.column(&format!("upload text DEFAULT 'blank-{name}'"), value);
            files.push("upload");
            objects.push((format!("blank-{name}"), String::new()));
            objects
                .extend(place.ids().filter_map(|id| Some((own(id)?, format!("^r{id} follows")))));
        }
        if self.has(BorrowedFiles(place)) {
            let in_folders = self.first(&[Folders]).filter(|own| *own != place);
            let key = |id: u32| match in_folders {
                Some(own) if is_old(id) && (own == Boards) != (place == Boards) => {
                    format!("'{}/{}/page'", own.table(), own.ids().start + id % 4)
                }
                _ if place == Boards => "NULL".to_owned(),
                _ => format!("'{}'", self.in_prefix(other(place.owner(id), 4), "cv")),
            };
            table.column("borrowed text", key);
            files.push("borrowed");
        }
        if self.has(MadeKeys(place)) {
            table.column("digest text", |id| format!("'{id}x'"));
            files.push("made/{digest[0]}/{digest[1:]}");
            let key = |id: u32| format!("made/{}/{:02}x", id / 100, id % 100);
            objects.extend(place.ids().map(|id| (key(id), format!("^r{id} follows"))));
        }
        if self.has(Folders(place)) {
            table.key(&format!("folders = ['{name}/{{id}}/']"));
            objects.extend(
                place.ids().map(|id| (format!("{name}/{id}/page"), format!("^r{id} follows"))),
            );
        }
        table.key(&format!("files = {files:?}"));
        self.objects.extend(objects);
    }

    fn add_bills(&mut self) {
        let Some(place) = self.first(&[Bills]) else { return };
        let mut bills = Table::of_rows("bills", 31..=34);
        self.link_to_account(&mut bills, "keep", |id| id - 30);
        bills.tag(|_| "record");
        if place != Boards {
            let row = |id: u32| place.ids().rfind(|row| place.owner(*row) == id - 30).unwrap();
            bills
                .column(&format!("for_id int NOT NULL REFERENCES {}", place.table()), row)
                .link(&format!("for_id {} delete", place.table()))
                .tag(|id| format!("^r{}", row(id)));
        }
        self.tables.push(bills);
    }

    fn add_probes(&mut self) {
        let Some(place) = self.first(&[Probes]) else { return };
        let mut probes = Table::of_rows("probes", [61, 63]);
        self.link_to_account(&mut probes, "keep", |id| id - 60);
        probes.key("confidential = true").tag(|_| "record confidential");
        if place != Boards {
            let row = |id: u32| place.ids().rfind(|row| place.owner(*row) == id - 60).unwrap();
            probes
                .column(&format!("for_id int NOT NULL REFERENCES {}", place.table()), row)
                .link(&format!("for_id {} delete", place.table()))
                .tag(|id| format!("^r{}", row(id)));
        }
        let mut feed = Table::of_rows("feed", 71..=74);
        self.link_to_account(&mut feed, "delete", |id| id - 70);
        feed.column("kind text", |id| if is_old(id) { "'news'" } else { "'probes'" })
            .column("row_id int", |id| id - 10)
            .link("row_id probes delete when = { kind = 'probes' }")
            .tag(
                |id| if is_old(id) { String::new() } else { format!("^r{} confidential", id - 10) },
            );
        self.tables.extend([probes, feed]);
    }

    fn add_history(&mut self) {
        let mut past = Table::new("past", [], |_| String::new());
        for definition in [
            "id serial PRIMARY KEY",
            if self.first(&[NamedType]).is_some() {
                "kind text REFERENCES kinds"
            } else {
                "kind text"
            },
            "row_id int",
            "was text",
            "whole text",
            "at timestamptz",
        ] {
            past.column(definition, |_| "");
        }
        for place in Place::ALL.into_iter().filter(|place| self.has(History(*place))) {
            let table = place.table();
            let kind = if self.has(NamedType(place)) { "kind.label" } else { "kind" };
            past.link(&format!("row_id {table} delete when.{kind} = '{table}'"));
        }
        if !past.links.is_empty() {
            past.key("clock = 'at'\ndelete_after = '1 year'\nextract = true");
            self.tables.push(past);
        }
    }

    fn add_strangers(&mut self) {
        let with_addresses = |table: &mut Table| {
            table.column("body text", |id| format!("'to {}'", address(id % 10)));
        };
        if self.has(Queue) {
            let mut queue = Table { is_ignored: true, ..Table::of_rows("queue", [41, 43]) };
            with_addresses(queue.tag(|id| format!("?a{}", id % 10)));
            self.tables.push(queue);
        }
        let tie = [Tie::ForeignKey, Tie::Id, Tie::Address]
            .into_iter()
            .find(|tie| self.has(NewTable(*tie)));
        let Some(tie) = tie else { return };
        let mut diaries = Table { is_new: true, ..Table::of_rows("diaries", 51..=54) };
        diaries.tag(|id| format!("?a{}", id % 10));
        let key = if tie == Tie::ForeignKey { "REFERENCES users ON DELETE CASCADE" } else { "" };
        match tie {
            Tie::Address => with_addresses(&mut diaries),
            _ => drop(
                diaries.column(&format!("user_id {} NOT NULL {key}", self.account_type()), |id| {
                    self.account_value(id % 10)
                }),
            ),
        }
        self.tables.push(diaries);
    }

    pub fn migration(&self) -> String {
        let create = |table: &Table| {
            format!("{} GRANT ALL ON {} TO lapse, application;", table.sql(), table.name)
        };
        self.tables.iter().filter(|table| table.is_new).map(create).collect()
    }

    pub fn sql(&self) -> String {
        let extension = "CREATE SCHEMA extensions; CREATE EXTENSION citext SCHEMA extensions;";
        let uncounted = "DO $$ BEGIN EXECUTE format('ALTER DATABASE %I SET track_counts = off', current_database()); END $$;";
        let kinds = "CREATE TABLE kinds (code text PRIMARY KEY, label text);
            INSERT INTO kinds SELECT own, own FROM unnest('{docs,parts,boards}'::text[]) own;";
        let start = [
            (self.has(CaselessIds), extension),
            (self.has(NoStatistics), uncounted),
            (self.first(&[NamedType]).is_some(), kinds),
        ];
        start
            .into_iter()
            .filter_map(|(is_set, sql)| is_set.then_some(sql.to_owned()))
            .chain(self.tables.iter().filter(|table| !table.is_new).map(Table::sql))
            .chain([triggers::sql(self.features)])
            .collect()
    }

    /// `unlinked` has lost the link to its parent.
    pub fn policy(&self, unlinked: Option<Place>) -> String {
        let debt = format!(
            "account.refuse_if = [{{ sql = 'number = {DEBTOR}', reason = 'Pay first.' }}]\n"
        );
        let keys = [
            (self.has(Debt), &*debt),
            (
                self.has(First),
                "participants.app = { erases = ['accounts', 'workspaces'], first = true }\n",
            ),
            (self.has(Inactive), "account.inactive = { clock = 'seen', after = '2 years' }\n"),
            (self.first(&[NamedType]).is_some(), "ignore.kinds = 'only names of tables'\n"),
            (true, "ignore.reached = 'the record of what triggers did'\n"),
            (self.has(Queue), "ignore.queue = 'only jobs'\n"),
            (self.has(StrictGuard), "guard = true\n"),
            (self.has(Members), "members.dataset = 'members'\n"),
            (self.has_prefix(), "account.prefix = 'people/{id}/'\n"),
            (self.has_trigger_on(Source::Disabling), "account.disable.locked = true\n"),
        ];
        let keys =
            String::from_iter(keys.into_iter().filter_map(|(is_set, key)| is_set.then_some(key)));
        let declare = |table: &Table| {
            let skipped =
                usize::from(unlinked.is_some_and(|place| {
                    place.table() == table.name && !self.has(Unlinked(place))
                }));
            let links = Vec::from_iter(table.links[skipped..].iter().map(String::as_str));
            dataset(table.name, &links, &table.keys.join("\n"))
        };
        let declared = self.tables.iter().filter(|table| !table.is_new && !table.is_ignored);
        small_policy(&keys, &Vec::from_iter(declared.map(declare)))
    }
}
