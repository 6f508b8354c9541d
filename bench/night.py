"""An ordinary night's work, against set-based SQL in one transaction. Accounts 1 to 3 are held."""

import time
from contextlib import closing

import rig
from compare import ByLapse, Method, by_sql, compare
from purges import hold

USERS = "CREATE TABLE users AS SELECT generate_series(1, 10000) AS id; ALTER TABLE users ADD PRIMARY KEY (id);"
OWNED = '{ column = "user_id", to = "users", on_delete = "delete" }'
DUE = "at <= now() - interval '365 days' AND user_id > 3"
URGENT = range(101, 601)


def policy(job: str, datasets: str) -> str:
    return f"""format = 1
account = {{ dataset = "users", grace = "30 days" }}
jobs.night = {{ schedule = "daily", {job} }}
jobs.accounts = {{ schedule = "daily", erase = "accounts" }}
datasets.users = {{}}
{datasets}"""


def dated(table: str, rows: int, share_due: float) -> str:
    """In the order of their age, and none within a month of the limit."""
    return f"""
    CREATE TABLE {table} AS
    SELECT n AS id, n % 10000 + 1 AS user_id, md5(n::text) AS body,
        now() - interval '300 days' * (1 - n / {rows}.0 + CASE WHEN n <= {rows * share_due} THEN 1.5 ELSE 0 END)::float8 AS at
    FROM generate_series(1, {rows}) n;
    ALTER TABLE {table} ADD PRIMARY KEY (id), ADD FOREIGN KEY (user_id) REFERENCES users;
    CREATE INDEX ON {table} (user_id);
    CREATE INDEX ON {table} (at);"""


def survivors(*tables: str) -> str:
    each = (f"(SELECT (count(*), sum(id), count(body)) FROM {table})" for table in tables)
    return f"SELECT ({', '.join(each)})::text"


def create_family() -> None:
    tables = f"""{USERS} {dated("threads", 100_000, 0.5)}
    CREATE TABLE messages AS
    SELECT n AS id, (n - 1) / 10 + 1 AS thread_id, md5(n::text) AS body FROM generate_series(1, 1000000) n;
    ALTER TABLE messages ADD PRIMARY KEY (id), ADD FOREIGN KEY (thread_id) REFERENCES threads;
    CREATE INDEX ON messages (thread_id)"""
    datasets = f"""datasets.threads = {{ clock = "at", delete_after = "365 days", links = [{OWNED}] }}
datasets.messages.links = [{{ column = "thread_id", to = "threads", on_delete = "delete" }}]"""
    rig.create("night", tables, policy('delete = ["threads"]', datasets), hold("id <= 3"))


def family_by_hand(condition: str, more: str = "") -> Method:
    return by_sql(
        f"""DELETE FROM messages m USING threads t WHERE t.id = thread_id AND {condition};
        DELETE FROM threads WHERE {condition}; {more}"""
    )


def children() -> None:
    create_family()
    methods: dict[str, Method] = {"SQL by hand": family_by_hand(DUE), "Lapse": ByLapse("night")}
    compare("parents with children", "night", survivors("threads", "messages"), methods)


def create_tangle() -> None:
    """Siblings lie far apart, and have authors and children of their own."""
    tables = f"""{USERS} {dated("threads", 100_000, 0.5)}
    CREATE TABLE messages AS
    SELECT n AS id, n * 7 % 100000 + 1 AS thread_id, n % 9973 + 4 AS user_id, md5(n::text) AS body
    FROM generate_series(1, 500000) n;
    CREATE TABLE votes AS
    SELECT n AS id, n * 11 % 500000 + 1 AS message_id, n % 9967 + 4 AS user_id, 'up' AS body
    FROM generate_series(1, 500000) n;
    ALTER TABLE messages ADD PRIMARY KEY (id), ADD FOREIGN KEY (thread_id) REFERENCES threads,
        ADD FOREIGN KEY (user_id) REFERENCES users;
    ALTER TABLE votes ADD PRIMARY KEY (id), ADD FOREIGN KEY (message_id) REFERENCES messages,
        ADD FOREIGN KEY (user_id) REFERENCES users;
    CREATE INDEX ON messages (thread_id); CREATE INDEX ON messages (user_id);
    CREATE INDEX ON votes (message_id); CREATE INDEX ON votes (user_id)"""
    datasets = f"""datasets.threads = {{ clock = "at", delete_after = "365 days", links = [{OWNED}] }}
datasets.messages.links = [{OWNED}, {{ column = "thread_id", to = "threads", on_delete = "delete" }}]
datasets.votes.links = [{OWNED}, {{ column = "message_id", to = "messages", on_delete = "delete" }}]"""
    rig.create("night", tables, policy('delete = ["threads"]', datasets), hold("id <= 3"))


def tangle_by_hand() -> Method:
    """It knows that no held account wrote a message or a vote."""
    due = f"SELECT id FROM threads WHERE {DUE}"
    return by_sql(
        f"""DELETE FROM votes v USING messages m WHERE m.id = message_id AND thread_id IN ({due});
        DELETE FROM messages WHERE thread_id IN ({due}); DELETE FROM threads WHERE {DUE}"""
    )


def grandchildren() -> None:
    create_tangle()
    methods: dict[str, Method] = {"SQL by hand": tangle_by_hand(), "Lapse": ByLapse("night")}
    compare("three levels, scattered", "night", survivors("threads", "messages", "votes"), methods)


def ask_for_erasures() -> float:
    bus, actor = rig.Bus("account.erased"), {"id": "s", "role": "super_admin"}
    with closing(bus.connection):
        began = time.perf_counter()
        for account in URGENT:
            bus.publish(
                "erasure.requested", {"account_id": account, "reference": "r", "actor": actor}
            )
        for _ in URGENT:
            bus.hear()
        return time.perf_counter() - began


def urgent() -> None:
    create_family()
    among = f"BETWEEN {URGENT[0]} AND {URGENT[-1]}"
    by_hand = family_by_hand(f"user_id {among}", f"DELETE FROM users WHERE id {among}")
    methods: dict[str, Method] = {"SQL by hand": by_hand, "Lapse": ByLapse(ask_for_erasures)}
    compare("500 erasures at once", "night", survivors("threads", "messages"), methods)


def create_events(share_due: float, verb: str = "delete") -> None:
    rule = 'anonymize.body = "null",' if verb == "anonymize" else ""
    dataset = (
        f'datasets.events = {{ clock = "at", {verb}_after = "365 days", {rule} links = [{OWNED}] }}'
    )
    tables = USERS + dated("events", 1_000_000, share_due)
    rig.create("night", tables, policy(f'{verb} = ["events"]', dataset), hold("id <= 3"))


def compare_on_events(title: str, statement: str) -> None:
    methods: dict[str, Method] = {
        "SQL by hand": by_sql(f"{statement} WHERE {DUE}"),
        "Lapse": ByLapse("night"),
    }
    compare(title, "night", survivors("events"), methods)


def long_transaction() -> None:
    """It has written something, and began before any of the rows was written."""
    with closing(rig.connect("postgres")) as other, other.cursor() as cursor:
        cursor.execute("BEGIN; SELECT pg_current_xact_id()")
        create_events(0.5)
        compare_on_events("beside a long transaction", "DELETE FROM events")


def few() -> None:
    create_events(0.03)
    compare_on_events("3% due", "DELETE FROM events")


def anonymizing() -> None:
    create_events(0.5, "anonymize")
    compare_on_events("anonymizing", "UPDATE events SET body = NULL")
    # Each batch adds to every part of this index.
    rig.sql("night", "DROP INDEX events_user_id_idx")
    compare_on_events("anonymizing, with no index on the account", "UPDATE events SET body = NULL")
