"""Accounts and a workspace on the COVIS AI schema, against SQL that knows which tables have rows."""

import rig
from compare import ByLapse, by_sql, compare

POLICY = (rig.ROOT / "policy/covis.toml").read_text()
UNGUARDED = POLICY.replace("guard = true", "guard = false")
LOGS = ["error_logs", "server_logs"]
FILLED = [
    "workspaces",
    "users",
    "memberships",
    "chat_threads",
    "chat_messages",
    "api_call_logs",
    *LOGS,
]
SURVIVORS = "SELECT ({}, (SELECT count(user_id) FROM api_call_logs))::text".format(
    ", ".join(f"(SELECT (count(*), sum(hashtext(t::text))) FROM {table} t)" for table in FILLED)
)


def create(database: str, accounts: int, going: str) -> None:
    """Each account has 10 threads, 800 messages and 190 log lines, mixed with the others' rows.
    Accounts 1 to 2,000 are in workspace 1."""
    each = f"FROM generate_series(1, {{}}) n, LATERAL (SELECT n % {accounts} + 1) account (id), LATERAL (SELECT (id - 1) / 2000 + 1) home (workspace)"
    logs = "".join(
        f"INSERT INTO {table} (workspace_id, user_id) SELECT workspace, id {each.format(accounts * rows)};"
        for table, rows in [("error_logs", 70), ("server_logs", 70), ("api_call_logs", 50)]
    )
    tables = f"""{(rig.ROOT / "policy/covis-schema.sql").read_text()}
        SET session_replication_role = replica;
        INSERT INTO workspaces (id, name) VALUES (1, 'w'), (2, 'w');
        INSERT INTO users (id, email, full_name) SELECT id, id, 'u' {each.format(accounts)};
        INSERT INTO memberships SELECT workspace, id, 'user' {each.format(accounts)};
        INSERT INTO chat_threads SELECT n, workspace, id, 't' {each.format(accounts * 10)};
        INSERT INTO chat_messages (thread_id, body)
        SELECT n % {accounts * 10} + 1, md5(n::text) FROM generate_series(1, {accounts * 800}) n;
        {logs}"""
    ledger = f"INSERT INTO lapse.subjects (kind, id, state, erase_after) SELECT {going}, 'scheduled', now()"
    rig.create(database, tables, POLICY, ledger)


def by_hand(condition: str, logs: str, root: str) -> str:
    return f"""BEGIN;
        DELETE FROM chat_messages m USING chat_threads t WHERE t.id = thread_id AND {condition};
        {"".join(f"DELETE FROM {table} WHERE {condition};" for table in ["chat_threads", "memberships", *LOGS])}
        {logs} WHERE {condition};
        DELETE FROM {root};
        COMMIT"""


def erasures() -> None:
    create(
        "covis",
        3000,
        "'account', generate_series(1, 1000), 'scheduled', now() UNION SELECT 'workspace', 1",
    )
    anonymize = "UPDATE api_call_logs SET user_id = NULL, ip_address = NULL"
    for title, job, baseline in [
        (
            "1,000 accounts",
            "purge-deleted-accounts",
            by_hand("user_id <= 1000", anonymize, "users WHERE id <= 1000"),
        ),
        (
            "a workspace",
            "purge-deleted-workspaces",
            by_hand("workspace_id = 1", "DELETE FROM api_call_logs", "workspaces WHERE id = 1"),
        ),
    ]:
        compare(
            title,
            "covis",
            SURVIVORS,
            {
                "SQL by hand": by_sql(baseline),
                "Lapse": ByLapse(job),
                "Lapse, no guard": ByLapse(job, UNGUARDED),
            },
        )
