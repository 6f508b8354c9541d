"""What the search before "erased" adds to an erasure, against one bare reading of the table that it searches."""

import io
import json
import statistics
import time
from contextlib import closing

import rig
from compare import ROUNDS, report

ACCOUNTS, ERASED, ROWS = 10_000, 1_000, 1_000_000
POLICY = """format = 1
ignore = { logs = "no personal data" }
account = { dataset = "users", grace = "0 days" }
jobs.erase = { schedule = "daily", erase = "accounts" }
datasets.users = {}
"""
TABLES = f"""CREATE TABLE users (id int PRIMARY KEY, email text, phone text);
    INSERT INTO users SELECT n, 'u' || n || '@example.org', '+1 555 01' || 100000 + n FROM generate_series(1, {ACCOUNTS}) n;
    CREATE TABLE logs (id int, line text, details jsonb);
    INSERT INTO logs SELECT n, 'Some words about ' || md5(n::text) || CASE WHEN n % 10 = 0 THEN ' from x' || n || '@example.net' ELSE '' END,
        jsonb_build_object('note', md5(n || 'x'), 'n', n) FROM generate_series(1, {ROWS}) n"""
SCHEDULE = f"INSERT INTO lapse.subjects (kind, id, state, erase_after) SELECT 'account', generate_series(1, {ERASED}), 'scheduled', now()"


def by_copy() -> float:
    with closing(rig.connect(rig.copy("searched"))) as connection, connection.cursor() as cursor:
        began = time.perf_counter()
        cursor.copy_expert("COPY logs TO STDOUT", io.StringIO())
        return time.perf_counter() - began


def by_erasure(change: str, values: int) -> float:
    database = rig.copy("searched")
    rig.sql(database, change)
    with rig.workers(database, LAPSE_SEARCH_MS="600000"):
        took = rig.run_job("erase")
    searches = "SELECT string_agg(DISTINCT search::text, '') FROM lapse.subjects HAVING every(state = 'erased')"
    search = json.loads(rig.sql(database, searches))
    assert (search["values"], search["percent"]) == (values, 100), search
    return took


def witness() -> None:
    rig.create("searched", TABLES, POLICY, SCHEDULE)
    rounds = [
        (
            by_copy(),
            by_erasure("UPDATE users SET email = NULL, phone = NULL", 0),
            by_erasure("UPDATE users SET phone = NULL", 1),
            by_erasure("SELECT", 2),
        )
        for _ in range(ROUNDS)
    ]
    bare, none, *own = (statistics.median(times) for times in zip(*rounds, strict=True))
    megabytes = rig.sql("searched", "SELECT pg_relation_size('logs') >> 20")
    for what, took in zip(["addresses", "addresses and phone numbers"], own, strict=True):
        report(
            f"searching {megabytes} MB for {ERASED} accounts' {what}",
            f"{(took - none) / bare:.1f}x COPY, {took - none:.1f} s more than the erasure's {none:.1f} s",
        )
