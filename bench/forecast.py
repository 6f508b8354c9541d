"""`lapse plan account` on a large schema, with one hold and with none, and then the erasure itself."""

import json
import statistics
import subprocess
import time
from contextlib import closing

import rig
from compare import ROUNDS, ByLapse, report
from purges import hold

TABLES = 270


def create() -> None:
    """Each row has an author and an editor, and belongs to rows of one or two earlier tables."""
    tables = [
        "CREATE TABLE users AS SELECT generate_series(1, 20) AS id; ALTER TABLE users ADD PRIMARY KEY (id)"
    ]
    datasets = ["users = {}"]
    for table in range(1, TABLES):
        parents = {"author": ("users", "detach"), "editor": ("users", "detach")}
        parents["owner"] = (f"t{table // 3}" if table >= 3 else "users", "delete")
        if table > 20 and table % 2:
            parents["other"] = (f"t{table % 19 + 1}", "keep")
        columns = ", ".join(f"{name} int REFERENCES {to}" for name, (to, _) in parents.items())
        values = ", ".join(f"(n + {place}) % 20 + 1" for place in range(len(parents)))
        tables.append(f"CREATE TABLE t{table} (id int PRIMARY KEY, {columns})")
        tables.append(f"INSERT INTO t{table} SELECT n, {values} FROM generate_series(1, 20) n")
        links = (
            f'{{ column = "{name}", to = "{to}", on_delete = "{fate}" }}'
            for name, (to, fate) in parents.items()
        )
        datasets.append(f"t{table}.links = [{', '.join(links)}]")
    policy = """format = 1
account = { dataset = "users", grace = "30 days" }
jobs.accounts = { schedule = "daily", erase = "accounts" }
[datasets]
"""
    rig.create("tangled", ";".join(tables), policy + "\n".join(datasets))


def plan() -> tuple[float, str]:
    """Gives the median time, and the forecast."""
    command, times = [f"{rig.PROGRAMS}/lapse", "plan", "account", "1", "--json"], []
    for _ in range(ROUNDS):
        began = time.perf_counter()
        said = subprocess.check_output(command, env=rig.environment("tangled"))
        times.append(time.perf_counter() - began)
    return statistics.median(times), str(json.loads(said)["datasets"])


def erase() -> float:
    bus, actor = rig.Bus("account.erased", "erasure.deferred"), {"id": "s", "role": "super_admin"}
    with closing(bus.connection):
        began = time.perf_counter()
        bus.publish("erasure.requested", {"account_id": 1, "reference": "r", "actor": actor})
        bus.hear()
        return time.perf_counter() - began


def forecast() -> None:
    create()
    free, before = plan()
    rig.sql("tangled", hold("id = 2"))
    held, after = plan()
    assert before != after
    report(
        f"a plan on {TABLES} tables, with a hold",
        f"{held / free:.1f}x, {held:.2f} s against {free:.2f}",
    )
    erasure = ByLapse(erase)
    took = erasure(rig.copy("tangled"))
    report("that erasure", f"{took / held:.0f}x its plan, {took:.1f} s; {erasure.details()}")
