"""What the guard costs the application, while 20 accounts are held and it writes other people's rows."""

import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from statistics import median

import rig
from compare import ROUNDS, Method, compare, report
from purges import hold

POLICY = """
format = 1
account = { dataset = "users", grace = "30 days" }
jobs.accounts = { schedule = "daily", erase = "accounts" }
datasets.users = {}
datasets.threads.links = [{ column = "user_id", to = "users", on_delete = "delete" }]
datasets.messages.links = [{ column = "thread_id", to = "threads", on_delete = "delete" }]
"""
# The threads and messages of the held accounts have the lowest ids.
TABLES = """
    CREATE TABLE users AS SELECT generate_series(1, 10000)::bigint AS id;
    CREATE TABLE threads AS SELECT n::bigint AS id, ((n + 9) / 10)::bigint AS user_id, md5(n::text) AS title
    FROM generate_series(1, 100000) n;
    CREATE TABLE messages AS SELECT n::bigint AS id, ((n + 9) / 10)::bigint AS thread_id, md5(n::text) AS body
    FROM generate_series(1, 1000000) n;
    ALTER TABLE users ADD PRIMARY KEY (id);
    ALTER TABLE threads ADD PRIMARY KEY (id), ADD FOREIGN KEY (user_id) REFERENCES users;
    ALTER TABLE messages ADD PRIMARY KEY (id), ADD FOREIGN KEY (thread_id) REFERENCES threads ON DELETE CASCADE;
    CREATE INDEX ON threads (user_id);
    CREATE INDEX ON messages (thread_id)"""
SURVIVORS = "SELECT (count(*), sum(id), sum(length(body)))::text FROM messages"
BY_KEY = range(500_000, 510_000)
WRITES = {
    "deletes by key": [f"DELETE FROM messages WHERE id = {id}" for id in BY_KEY],
    "delete in bulk": ["DELETE FROM messages WHERE id > 500000"],
    "delete that cascades": ["DELETE FROM threads WHERE id > 80000"],
    "updates by key": [f"UPDATE messages SET body = 'new' WHERE id = {id}" for id in BY_KEY],
    "update in bulk": ["UPDATE messages SET body = 'new' WHERE id > 800000"],
}
# Waiting for the disk would hide what the guard costs.
NO_WAIT = "SET synchronous_commit = off"
BURST = 100


def writing(statements: list[str], is_guarded: bool) -> Method:
    def method(database: str) -> float:
        if not is_guarded:
            rig.sql(database, "SET client_min_messages = error", "DROP SCHEMA lapse CASCADE")
        began = time.perf_counter()
        rig.sql(database, NO_WAIT, *statements)
        return time.perf_counter() - began

    return method


def guard() -> None:
    rig.create("guarded", TABLES, POLICY, hold("id <= 20"))
    for title, statements in WRITES.items():
        methods = {"no guard": writing(statements, False), "guard": writing(statements, True)}
        compare(f"the application's {title}", "guarded", SURVIVORS, methods)


def during_burst(has_long_transaction: bool) -> tuple[float, float]:
    """How many holds are confirmed a second, and how many rows the application deletes meanwhile."""
    database = rig.copy("guarded")
    with (
        rig.workers(database),
        closing(rig.connect(database)) as long,
        closing(rig.connect(database)) as busy,
        ThreadPoolExecutor() as pool,
    ):
        if has_long_transaction:
            long.cursor().execute("BEGIN; DELETE FROM messages WHERE id = 1000000")
        cursor, deleted = busy.cursor(), 0
        cursor.execute(NO_WAIT)
        began, burst = time.perf_counter(), pool.submit(send_holds)
        while not burst.done():
            deleted += 1
            cursor.execute(f"DELETE FROM messages WHERE id = {500_000 + deleted}")
            time.sleep(0.001)
        burst.result()
        took = time.perf_counter() - began
    return BURST / took, deleted / took


def send_holds() -> None:
    bus = rig.Bus("hold.confirmed")
    with closing(bus.connection):
        for account in range(100, 100 + BURST):
            data = {"hold_id": account, "scope": {"account_id": account}, "reason": "r"}
            bus.publish("hold.applied", data | {"actor": rig.LEGAL})
        for _ in range(BURST):
            bus.hear()


def burst() -> None:
    rig.create("guarded", TABLES, POLICY, hold("id <= 20"))
    rounds = [(during_burst(False), during_burst(True)) for _ in range(ROUNDS)]
    for place, what in enumerate(["holds", "the application's deletes"]):
        alone, beside = (median(each[side][place] for each in rounds) for side in (0, 1))
        report(
            f"a burst of holds beside a long transaction: {what}",
            f"{beside / alone:.2f}x, {beside:.0f} a second against {alone:.0f} without it",
        )
