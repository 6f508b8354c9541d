"""Runs methods side by side, and prints their ratios."""

import os
import statistics
import time
from collections.abc import Callable

import rig
import statements

ROUNDS = int(os.environ.get("ROUNDS", "3"))

# Takes a database, and gives the seconds that the work took on it.
Method = Callable[[str], float]


def report(what: str, figure: str) -> None:
    print(f"| {what} | {figure} |", flush=True)


def by_sql(script: str, keeps_ledger: bool = False) -> Method:
    def method(database: str) -> float:
        # Lapse's guard would slow a baseline down.
        if not keeps_ledger:
            rig.sql(database, "SET client_min_messages = error", "DROP SCHEMA lapse CASCADE")
        began = time.perf_counter()
        rig.sql(database, script)
        return time.perf_counter() - began

    return method


class ByLapse:
    """Runs the job of this name, or a function that gives its own time."""

    def __init__(
        self, job: str | Callable[[], float], policy: str | None = None, **variables: str
    ) -> None:
        self.job, self.policy, self.variables = job, policy, variables
        self.megabytes, self.quick, self.batches = 0.0, 0, 0
        self.seconds_of_cpu: list[float] = []

    def __call__(self, database: str) -> float:
        if self.policy:
            rig.set_up(database, self.policy)
        statements.turn_on(database)
        with rig.workers(database, **self.variables) as workers:
            with statements.profile():
                took = rig.run_job(self.job) if isinstance(self.job, str) else self.job()
            self.seconds_of_cpu.append(workers.seconds_of_cpu())
            self.megabytes = max(self.megabytes, workers.peak_megabytes())
            quick, batches = workers.batches()
        self.quick, self.batches = self.quick + quick, self.batches + batches
        return took

    def details(self) -> str:
        worker = (
            f"{self.megabytes:.0f} MB and {statistics.median(self.seconds_of_cpu):.2f} s of CPU"
        )
        return f"{self.quick} of {self.batches} batches within 100 ms, {worker}"


def compare(
    title: str, template: str, survivors: str, methods: dict[str, Method], rounds: int = ROUNDS
) -> dict[str, float]:
    """The first method is the baseline. `survivors` must give the same after each."""
    times: dict[str, list[float]] = {name: [] for name in methods}
    before, after = rig.sql(template, survivors), set()
    for _ in range(rounds):
        for name, method in methods.items():
            database = rig.copy(template)
            times[name].append(method(database))
            after.add(rig.sql(database, survivors))
            assert len(after) == 1 and before not in after, f"{name} left other rows: {after}"
    medians = {name: statistics.median(each) for name, each in times.items()}
    baseline = next(iter(medians.values()))
    for name, method in methods.items():
        details = f"; {method.details()}" if isinstance(method, ByLapse) else ""
        spread = f"{min(times[name]):.2f} to {max(times[name]):.2f}"
        report(
            f"{title}: {name}",
            f"{medians[name] / baseline:.2f}x, {medians[name]:.2f} s ({spread}){details}",
        )
    return medians


def p99(samples: list[float]) -> float:
    return statistics.quantiles(samples, n=100, method="inclusive")[98]
