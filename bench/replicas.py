"""What more replicas gain when each process has a cap on rows."""

import time
from contextlib import ExitStack, closing
from typing import Any

import rig
from compare import Method, compare

WORKSPACES, ROWS, CAP = 8, 30_000, 2_000
TABLES = f"""CREATE TABLE users (id int PRIMARY KEY); CREATE TABLE workspaces (id int PRIMARY KEY);
    CREATE TABLE notes (id serial PRIMARY KEY, workspace_id int NOT NULL REFERENCES workspaces);
    INSERT INTO workspaces SELECT generate_series(0, {WORKSPACES});
    INSERT INTO notes (workspace_id) SELECT id FROM workspaces, generate_series(1, {ROWS});
    CREATE INDEX ON notes (workspace_id)"""
POLICY = """format = 1
account = { dataset = "users", grace = "0d" }
workspace = { dataset = "workspaces", grace = "0d" }
jobs.accounts = { schedule = "daily", erase = "accounts" }
jobs.workspaces = { schedule = "daily", erase = "workspaces" }
[datasets.users]
[datasets.workspaces]
[datasets.notes]
links = [{ column = "workspace_id", to = "workspaces", on_delete = "delete" }]
"""


def request(bus: rig.Bus, workspace: int, is_urgent: bool) -> None:
    data: dict[str, Any] = {"workspace_id": workspace}
    if is_urgent:
        actor = {"id": "staff-1", "role": "super_admin"}
        bus.publish(
            "emergency.deletion_requested", {"scope": data, "reference": "a", "actor": actor}
        )
    else:
        bus.publish(
            "workspace.deleted", data | {"actor": data | {"id": 1, "role": "company_admin"}}
        )


def on_replicas(count: int, is_urgent: bool) -> Method:
    def method(database: str) -> float:
        cap = {"LAPSE_MAX_ROWS_PER_SECOND": str(CAP), "LAPSE_CONNECTIONS": "5"}
        with ExitStack() as stack:
            for _ in range(count):
                stack.enter_context(rig.workers(database, **cap))
            bus = rig.Bus("workspace.erased", "workspace.deletion_scheduled")
            stack.enter_context(closing(bus.connection))
            began = time.perf_counter()
            for workspace in range(1, WORKSPACES + 1):
                request(bus, workspace, is_urgent)
            if not is_urgent:
                for _ in range(WORKSPACES):
                    bus.hear()
                bus.publish("timer.fired", {"job": "workspaces"})
            for _ in range(WORKSPACES):
                assert bus.hear() == "workspace.erased"
            return time.perf_counter() - began

    return method


def replicas() -> None:
    rig.create("large", TABLES, POLICY)
    for title, is_urgent in [("8 workspaces in one job", False), ("8 urgent workspaces", True)]:
        methods = {f"{count} replica(s)": on_replicas(count, is_urgent) for count in [4, 1]}
        compare(title, "large", "SELECT count(*) FROM notes", methods, rounds=1)
