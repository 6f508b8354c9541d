//! Adds the habits of real schemas to a case, and checks by value what comes of them. Blobs and history are outside the
//! model: what must be left of them follows from the rows that are.

use std::collections::BTreeSet;

use super::generate::Case;
use super::rules::Model;
use super::schema::{ACCOUNTS, OnDelete, Spelling, Table};
use super::text::{IDS_PER_HISTORY, id};
use crate::support::*;

/// Places in a history, past those of its rows. Nothing ever points at the last.
const BLOBS: [usize; 4] = [90, 91, 92, 93];

pub fn add(case: &mut Case, seed: u64) {
    let mut random = fastrand::Rng::with_seed(seed);
    for (place, table) in case.tables.iter_mut().enumerate() {
        table.has_blobs = random.u8(..3) == 0;
        table.counts_from_year_end = random.u8(..6) == 0;
        // A credential with a child could only be overwritten.
        table.has_history = random.u8(..3) == 0 && place > ACCOUNTS && !table.is_credential;
        for link in table.links.iter_mut().filter(|_| place > ACCOUNTS) {
            link.spelling = match random.u8(..6) {
                0 | 1 if link.on_delete == OnDelete::Detach => Spelling::Array,
                2 | 3 if link.on_delete == OnDelete::Detach => Spelling::Json,
                5 if !link.is_typed => Spelling::Halves,
                _ => Spelling::Plain,
            };
            link.foreign_key = link.foreign_key.filter(|_| !link.spelling.is_list());
        }
    }
    for row in case.histories.iter_mut().flat_map(|history| &mut history.rows) {
        row.blob = (case.tables[row.table].has_blobs && random.u8(..4) > 0)
            .then(|| BLOBS[random.usize(..3)]);
    }
}

impl Spelling {
    pub fn is_list(self) -> bool {
        matches!(self, Self::Array | Self::Json)
    }

    pub fn column_type(self) -> &'static str {
        match self {
            Self::Array => "bigint[]",
            Self::Json => "jsonb",
            _ => "bigint",
        }
    }

    pub fn value(self, id: Option<usize>) -> String {
        let listed = String::from_iter(id.map(|id| format!(", {id}, {id}")));
        match self {
            Self::Array => format!("'{{-1{listed}}}'"),
            Self::Json => format!(r#"'{{"ids": [-1{listed}]}}'"#),
            _ => id.map_or("NULL".to_owned(), |id| id.to_string()),
        }
    }

    /// The id, as text.
    pub fn read(self, column: &str) -> String {
        match self {
            Self::Array => {
                format!("CASE WHEN {column}[1] = -1 THEN {column}[2]::text ELSE 'damaged' END")
            }
            Self::Json => format!(
                "CASE WHEN {column} #>> '{{ids,0}}' = '-1' THEN {column} #>> '{{ids,1}}' ELSE 'damaged' END"
            ),
            _ => format!("{column}::text"),
        }
    }

    /// More keys, for each link of the policy.
    pub fn keys(self) -> &'static [&'static str] {
        match self {
            Self::Halves => &[", when.is_odd = true", ", when.is_odd = false"],
            Self::Json => &[", path = 'ids.*'"],
            _ => &[""],
        }
    }
}

/// Whether some rows go only after those of the model, and so may wait for a hold that the model's have escaped.
pub fn has_loose_ends(tables: &[Table]) -> bool {
    tables.iter().any(|table| table.has_blobs || table.has_history)
}

fn with_history(tables: &[Table]) -> impl Iterator<Item = usize> {
    (0..tables.len()).filter(|name| tables[*name].has_history)
}

fn blobs(case: &Case) -> impl Iterator<Item = usize> {
    (0..case.histories.len()).flat_map(|history| BLOBS.map(|blob| id(history, blob)))
}

/// Each blob has a file behind a URL, a large object, and a variant with a folder.
pub fn tables(case: &Case) -> String {
    let ids = Vec::from_iter(blobs(case));
    let mut sql = format!(
        "; CREATE TABLE blobs (id bigint PRIMARY KEY, url text, content oid);
         CREATE TABLE variants (id bigint PRIMARY KEY, blob_id bigint NOT NULL REFERENCES blobs);
         INSERT INTO blobs SELECT id, 'https://cdn.example.org/' || id || '%2Eblob?v=1', lo_create(id) FROM unnest(ARRAY{ids:?}) id;
         INSERT INTO variants SELECT id, id FROM blobs;
         CREATE FUNCTION remember() RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER AS $$ BEGIN
             IF OLD.id > 0 AND OLD.flag IS NOT DISTINCT FROM coalesce(NEW.flag, OLD.flag) THEN
                 EXECUTE format('INSERT INTO past_%s VALUES ($1, $2, false)', TG_TABLE_NAME) USING OLD.id, OLD.note;
             END IF;
             RETURN NULL;
         END $$;"
    );
    sql.extend(ids.iter().map(|id| format!("ALTER LARGE OBJECT {id} OWNER TO lapse;")));
    sql.extend(with_history(&case.tables).map(|name| {
        format!(
            "CREATE TABLE past_t{name} (row_id bigint NOT NULL, note text, is_seed boolean, created_at timestamptz DEFAULT '2000-01-01'); CREATE INDEX ON past_t{name} (row_id);
             INSERT INTO past_t{name} SELECT id, NULL, true FROM t{name};
             CREATE TRIGGER remember AFTER UPDATE OR DELETE ON t{name} FOR EACH ROW EXECUTE FUNCTION remember();"
        )
    }));
    sql
}

/// The keys that go before the rest of the policy, and those that go after it.
pub fn around(policy: &str, tables: &[Table]) -> String {
    let history = with_history(tables)
        .map(|name| dataset(&format!("past_t{name}"), &[&format!("row_id t{name} delete")], ""));
    format!(
        "object_urls = ['https://cdn.example.org/']\n{policy}{}{}{}",
        dataset("blobs", &[], "files = ['url', 'content']"),
        dataset("variants", &["blob_id blobs delete"], "folders = ['{id}.variants/']"),
        String::from_iter(history)
    )
}

pub fn put_files(world: &World, case: &Case) {
    let keys = Vec::from_iter(
        blobs(case).flat_map(|id| [format!("{id}.blob"), format!("{id}.variants/small")]),
    );
    world.put_files(keys.iter().map(String::as_str));
}

/// Nothing is lost, and nothing is left unless its history has a hold or an order.
pub async fn check(world: &World, case: &Case, models: &[Model<'_>], when: &str) {
    let numbers = |text: &str| {
        BTreeSet::from_iter(text.split_whitespace().map(|id| id.parse::<usize>().unwrap()))
    };
    let is_free = |id: &&usize| !models[**id / IDS_PER_HISTORY].keeps_anything();
    let is_needed = |own: &usize| {
        let (history, blob) = (own / IDS_PER_HISTORY, Some(own % IDS_PER_HISTORY));
        models[history].rows.values().any(|row| row.blob == blob)
            || case.histories[history].rows.iter().all(|row| row.blob != blob)
    };
    let (needed, files) = (BTreeSet::from_iter(blobs(case).filter(is_needed)), world.files());
    let stored = |end| {
        Vec::from_iter(files.split_whitespace().filter_map(|key| key.strip_suffix(end))).join(" ")
    };
    for (what, found) in [
        ("blob", world.ids("blobs").await),
        ("variant", world.ids("variants").await),
        ("large object", world.list("oid FROM pg_largeobject_metadata").await),
        ("blob's file", stored(".blob")),
        ("variant's file", stored(".variants/small")),
    ] {
        assert_eq!(needed.difference(&numbers(&found)).next(), None, "{when}: a {what} was lost");
        assert_eq!(
            numbers(&found).difference(&needed).find(is_free),
            None,
            "{when}: a {what} is left"
        );
    }
    for name in with_history(&case.tables) {
        let left = world.list(&format!("row_id FROM past_t{name} WHERE NOT is_seed OR row_id NOT IN (SELECT id FROM t{name})")).await;
        assert_eq!(numbers(&left).iter().find(is_free), None, "{when}: history is left");
        let whole = format!(
            "id FROM t{name} WHERE note LIKE 'note%' AND created_at < '2001-01-01' AND id NOT IN (SELECT row_id FROM past_t{name})"
        );
        // A row that is due and held by a link that it would lose doesn't protect its children.
        let was_ever_held = |id: &&usize| models[**id / IDS_PER_HISTORY].has_kept_anything();
        assert_eq!(
            numbers(&world.list(&whole).await).iter().find(|id| !was_ever_held(id)),
            None,
            "{when}: history was lost"
        );
    }
}
