"""One table with four indexes, of which the older half is due."""

import random
import statistics
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import rig
from compare import ROUNDS, ByLapse, Method, by_sql, compare, p99, report

ROWS = 2_000_000
POLICY = """
format = 1
account = { dataset = "users", grace = "30 days" }
workspace = { dataset = "workspaces", grace = "30 days" }
settings.logs = { default = "365 days", min = "30 days", max = "7 years" }
jobs.purge = { schedule = "daily", delete = ["events"] }
jobs.accounts = { schedule = "daily", erase = "accounts" }
jobs.workspaces = { schedule = "daily", erase = "workspaces" }
datasets.users = {}
datasets.workspaces = {}
[datasets.events]
clock = "created_at"
delete_after = { setting = "logs" }
links = [
  { column = "user_id", to = "users", on_delete = "delete" },
  { column = "workspace_id", to = "workspaces", on_delete = "delete" },
]
"""
DUE = "created_at <= now() - interval '365 days' AND user_id > 20"
HEEDING = """DELETE FROM events USING lapse.settings
    WHERE setting = 'logs' AND settings.workspace_id::bigint = events.workspace_id AND created_at <= now() - period
        AND user_id NOT IN (SELECT row_id::bigint FROM lapse.hold_targets)"""
SURVIVORS = "SELECT (count(*), sum(id))::text FROM events"


def hold(accounts: str) -> str:
    return f"""
        INSERT INTO lapse.holds (hold_id, applied_at) SELECT id, now() FROM users WHERE {accounts};
        INSERT INTO lapse.hold_targets SELECT id, NULL, 'users', NULL, id FROM users WHERE {accounts}"""


def create(database: str, rows: int) -> None:
    """In the order of their age. No row is within a month of the limit, so none falls due meanwhile."""
    tables = f"""
        CREATE TABLE workspaces AS SELECT generate_series(1, 10000)::bigint AS id;
        CREATE TABLE users AS SELECT generate_series(1, 15000)::bigint AS id;
        ALTER TABLE workspaces ADD PRIMARY KEY (id);
        ALTER TABLE users ADD PRIMARY KEY (id);
        CREATE TABLE events AS
        SELECT n::bigint AS id, (n % 5000 + 1)::bigint AS user_id, (n % 10000 + 1)::bigint AS workspace_id,
               now() - interval '1 day' * (600.0 * ({rows} - n) / {rows} + CASE WHEN n <= {rows // 2} THEN 100 ELSE 0 END)::float8
                   AS created_at,
               md5(n::text) AS body
        FROM generate_series(1, {rows}) n;
        ALTER TABLE events ADD PRIMARY KEY (id), ADD FOREIGN KEY (user_id) REFERENCES users,
            ADD FOREIGN KEY (workspace_id) REFERENCES workspaces;
        CREATE INDEX ON events (user_id);
        CREATE INDEX ON events (workspace_id);
        CREATE INDEX ON events (created_at)"""
    rig.create(database, tables, POLICY, hold("id <= 20"))


def limit_loop(database: str) -> float:
    with closing(rig.connect(database)) as connection, connection.cursor() as cursor:
        began = time.perf_counter()
        while cursor.rowcount:
            cursor.execute(
                f"DELETE FROM events WHERE id = ANY(ARRAY(SELECT id FROM events WHERE {DUE} LIMIT 10000))"
            )
        return time.perf_counter() - began


def page_ranges(connections: int) -> Method:
    """Lapse's own way, without the fence, the counts or the verdict."""

    def lane(database: str, first: int) -> None:
        bounds = (
            f"ctid >= '({page},0)' AND ctid < '({page + 500},0)'"
            for page in range(first, 25_000, 500 * connections)
        )
        rig.sql(database, *(f"DELETE FROM events WHERE {each} AND {DUE}" for each in bounds))

    def method(database: str) -> float:
        began = time.perf_counter()
        with ThreadPoolExecutor() as pool:
            list(pool.map(lambda place: lane(database, place * 500), range(connections)))
        return time.perf_counter() - began

    return method


def counted(method: Method) -> Method:
    """Also asks whether anything is left, as Lapse does."""

    def both(database: str) -> float:
        took, began = method(database), time.perf_counter()
        assert rig.sql(database, f"SELECT count(*) FROM events WHERE {DUE}") == 0
        return took + time.perf_counter() - began

    return both


def pg_batch(database: str) -> float:
    server = [
        "-H",
        "127.0.0.1",
        "-P",
        rig.PORT,
        "-U",
        "postgres",
        "-p",
        rig.PASSWORD,
        "-d",
        database,
    ]
    work = ["-t", "events", "-w", DUE, "-a", "delete", "-rbz", "10000", "-wbz", "10000", "-n"]
    began = time.perf_counter()
    subprocess.run(
        [str(Path(sys.executable).with_name("pg_batch")), *server, *work],
        check=True,
        capture_output=True,
    )
    return time.perf_counter() - began


def purge() -> None:
    compare(
        "purge",
        "flat",
        SURVIVORS,
        {
            "bare DELETE": by_sql(f"DELETE FROM events WHERE {DUE}"),
            "Lapse": ByLapse("purge"),
            "Lapse, one connection": ByLapse("purge", LAPSE_PARALLELISM="1"),
        },
    )


def others() -> None:
    compare(
        "purge",
        "flat",
        SURVIVORS,
        {
            "bare DELETE": by_sql(f"DELETE FROM events WHERE {DUE}"),
            "page ranges by hand": page_ranges(2),
            "page ranges by hand, and then a count": counted(page_ranges(2)),
            "page ranges by hand, one connection": page_ranges(1),
            "LIMIT loop": limit_loop,
            "pg_batch": pg_batch,
        },
    )


def tenants() -> None:
    """The periods and the extra holds spare no more rows, so that the same bare DELETE is the baseline."""
    rig.sql("postgres", "DROP DATABASE IF EXISTS tenants", "CREATE DATABASE tenants TEMPLATE flat")
    settings = """INSERT INTO lapse.settings
        SELECT 'logs', id, now(), interval '1 day' * (310 + id % 80) FROM workspaces"""
    rig.sql("tenants", settings, hold("id > 5020"), "VACUUM ANALYZE")
    compare(
        "10,000 settings and holds",
        "tenants",
        SURVIVORS,
        {
            "bare DELETE": by_sql(f"DELETE FROM events WHERE {DUE}"),
            "one DELETE that heeds them": by_sql(HEEDING, keeps_ledger=True),
            "Lapse": ByLapse("purge"),
        },
    )


def application() -> None:
    """A read and a write by key, 2 ms apart, on recent rows of the table that is being purged."""
    database = rig.copy("flat")
    with rig.workers(database, LAPSE_PACE="gentle"), closing(rig.connect(database)) as connection:
        cursor = connection.cursor()

        def query() -> float:
            time.sleep(0.002)
            read, written = (random.randrange(ROWS - 100_000, ROWS) for _ in range(2))
            began = time.perf_counter()
            cursor.execute(f"SELECT * FROM events WHERE id = {read}")
            cursor.execute(f"UPDATE events SET body = 'edited' WHERE id = {written}")
            return time.perf_counter() - began

        idle, busy = [query() for _ in range(4000)][1000:], []
        with ThreadPoolExecutor() as pool:
            job = pool.submit(rig.run_job, "purge")
            while not job.done():
                busy.append(query())
    figures = f"{p99(busy) * 1000:.1f} ms against {p99(idle) * 1000:.1f} ms, in a purge of {job.result():.0f} s"
    report("the application's p99, gentle", f"{p99(busy) / p99(idle):.2f}x, {figures}")


def holds() -> None:
    waits: list[float] = []
    while len(waits) < 70 * ROUNDS:
        with rig.workers(rig.copy("flat")):
            bus = rig.Bus("job.*", "hold.confirmed")
            bus.publish("timer.fired", {"job": "purge"})
            while True:
                time.sleep(0.02)
                scope, began = {"account_id": 5001 + len(waits)}, time.perf_counter()
                bus.publish(
                    "hold.applied",
                    {"hold_id": len(waits), "scope": scope, "reason": "r", "actor": rig.LEGAL},
                )
                if bus.hear() == "job.completed":
                    bus.hear()
                    break
                waits.append(time.perf_counter() - began)
            bus.connection.close()
    report(
        "a hold during a purge",
        f"p99 {p99(waits) * 1000:.0f} ms, median {statistics.median(waits) * 1000:.0f} ms, of {len(waits)}",
    )


def scale() -> None:
    """The large table is purged once, since it takes minutes to build."""
    small = ByLapse("purge")
    took = statistics.median(small(rig.copy("flat")) for _ in range(ROUNDS))
    create("large", ROWS * 10)
    clock = "CREATE OR REPLACE FUNCTION lapse.now() RETURNS timestamptz STABLE RETURN now() - interval '{}'"
    rig.sql("large", clock.format("2 years"), "CHECKPOINT")
    with rig.workers("large"):
        idle = [rig.run_job("purge") * 1000 for _ in range(5)]
    report(
        "nothing due in 20,000,000 rows",
        f"{statistics.median(idle):.0f} ms, at most {max(idle):.0f} ms",
    )
    rig.sql("large", clock.format("0"))
    large = ByLapse("purge")
    took_large = large("large")
    assert rig.sql("large", "SELECT count(*) FROM events") == 10_040_000
    assert rig.sql("large", f"SELECT count(*) FROM events WHERE {DUE}") == 0
    report("ten times the rows", f"{took_large / took:.1f}x, {took_large:.1f} s; {large.details()}")
    rig.sql("postgres", "DROP DATABASE large WITH (FORCE)")
