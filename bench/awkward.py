"""Tables on which the work could grow faster than the rows."""

import rig
from compare import ByLapse, Method, by_sql, compare, report
from night import policy, survivors


def thread(rows: int) -> float:
    """Every tenth comment answers the one before it. The other workspace has a tenth as many."""
    tables = f"""CREATE TABLE users (id int PRIMARY KEY); CREATE TABLE orgs (id int PRIMARY KEY); INSERT INTO orgs VALUES (1), (2);
        CREATE TABLE comments AS SELECT n AS id, 1 + (n > {rows})::int AS org_id, md5(n::text) AS body,
            CASE WHEN n % 10 = 0 THEN n - 1 END AS parent_id FROM generate_series(1, {rows * 11 // 10}) n;
        ALTER TABLE comments ADD PRIMARY KEY (id), ADD FOREIGN KEY (org_id) REFERENCES orgs;
        ALTER TABLE comments ADD FOREIGN KEY (parent_id) REFERENCES comments;
        CREATE INDEX ON comments (org_id); CREATE INDEX ON comments (parent_id)"""
    datasets = """workspace = { dataset = "orgs", grace = "30 days" }
datasets.orgs = {}
datasets.comments.links = [
  { column = "org_id", to = "orgs", on_delete = "delete" },
  { column = "parent_id", to = "comments", on_delete = "delete" },
]"""
    ledger = "INSERT INTO lapse.subjects (kind, id, state, erase_after) VALUES ('workspace', 1, 'scheduled', now())"
    rig.create("thread", tables, policy('erase = "workspaces"', datasets), ledger)
    by_hand = by_sql("DELETE FROM comments WHERE org_id = 1; DELETE FROM orgs WHERE id = 1")
    methods: dict[str, Method] = {"SQL by hand": by_hand, "Lapse": ByLapse("night")}
    title = f"{rows:,} rows that link to one another"
    return compare(title, "thread", survivors("comments"), methods)["Lapse"]


def self_link() -> None:
    few = thread(100_000)
    report("ten times as many", f"{thread(1_000_000) / few:.1f}x")


def slow_scan() -> None:
    """A scan of all 8,001 pages takes 12 s, and so times out. The sleep stands for a slow disk."""
    tables = """CREATE TABLE users (id int PRIMARY KEY);
        CREATE TABLE logs (id int PRIMARY KEY, at timestamptz, body char(900)) WITH (fillfactor = 10);
        INSERT INTO logs SELECT generate_series(1, 8001), '2020-01-01', '';
        CREATE FUNCTION is_done(id int) RETURNS bool LANGUAGE plpgsql STABLE AS $$ BEGIN
            IF id % 2000 = 0 THEN PERFORM pg_sleep(3); END IF; RETURN id = 7; END $$"""
    logs = 'datasets.logs = { clock = "at", delete_after = "1 day", expire_if = "is_done(id)" }'
    rig.create("slow", tables, policy('delete = ["logs"]', logs))
    by_hand = by_sql("DELETE FROM logs WHERE is_done(id)")
    methods: dict[str, Method] = {"SQL by hand": by_hand, "Lapse": ByLapse("night")}
    compare("a scan that times out", "slow", survivors("logs"), methods, rounds=1)
