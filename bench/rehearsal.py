"""A rehearsal on a wide schema, against one bare reading of every table."""

import io
import json
import statistics
import subprocess
import time
from contextlib import closing

import rig
from compare import ROUNDS, report

TABLES, ROWS, ACCOUNTS = 300, 1_000_000, 1_000
DATABASE = "wide"


def create() -> None:
    """Every third table is a child of the one before it. No link has an index."""
    rig.sql("postgres", f"DROP DATABASE IF EXISTS {DATABASE}", f"CREATE DATABASE {DATABASE}")
    statements = [
        f"""CREATE TABLE users (id int PRIMARY KEY, email text, name text, phone text);
            INSERT INTO users SELECT n, 'u' || n || '@example.org', 'Person ' || md5(n::text), '+1 555 01' || 10000 + n
            FROM generate_series(1, {ACCOUNTS}) n"""
    ]
    for table in range(1, TABLES):
        link = "user_id" if table % 3 else "parent_id"
        parent = "users" if table % 3 else f"t{table - 1}"
        statements.append(
            f"""CREATE TABLE t{table} (id int PRIMARY KEY, {link} int NOT NULL REFERENCES {parent},
                    editor_id int REFERENCES users, body text, details jsonb);
                INSERT INTO t{table} SELECT n, n % {ACCOUNTS} + 1, n * 7 % {ACCOUNTS} + 1,
                    'Some words about ' || md5(n::text), jsonb_build_object('note', md5(n || 'x'), 'n', n)
                FROM generate_series(1, {ROWS // (TABLES - 1) + 1}) n"""
        )
    statements.append(f"UPDATE t{TABLES - 1} SET body = 'Ask U1@example.org' WHERE id = 5")
    rig.sql(DATABASE, *statements, "VACUUM ANALYZE")


def lapse(*arguments: str) -> str:
    command, variables = [f"{rig.PROGRAMS}/lapse", *arguments], {"DATABASE_URL": rig.url(DATABASE)}
    return subprocess.run(
        command, env=variables, capture_output=True, text=True, check=False
    ).stdout


def by_copy() -> float:
    began = time.perf_counter()
    with closing(rig.connect(DATABASE)) as connection, connection.cursor() as cursor:
        for table in ["users", *(f"t{table}" for table in range(1, TABLES))]:
            cursor.copy_expert(f"COPY {table} TO STDOUT", io.StringIO())
    return time.perf_counter() - began


def by_rehearsal() -> float:
    began = time.perf_counter()
    said = lapse("rehearse", "account", "1", "--json", "--policy", f"{rig.SCRATCH}/wide.toml")
    took, found = time.perf_counter() - began, json.loads(said)
    assert found["tables_searched"] == TABLES
    left = [finding["place"] for finding in found["findings"] if finding["kind"] == "remains"]
    assert left == [f"t{TABLES - 1}.body"]
    return took


def rehearsal() -> None:
    create()
    (rig.SCRATCH / "wide.toml").write_text(lapse("init", "--account", "users"))
    rounds = [(by_copy(), by_rehearsal()) for _ in range(ROUNDS)]
    bare, own = (statistics.median(times) for times in zip(*rounds, strict=True))
    report(f"rehearsing on {TABLES} tables", f"{own / bare:.1f}x COPY of them all, {own:.1f} s")
