"""Where PostgreSQL's time goes, from its own log. PROFILE=1 prints this after each run of Lapse."""

import os
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager

import rig

IS_WANTED = bool(os.environ.get("PROFILE"))
LOG = rig.SCRATCH / "postgres.log"
ENTRY = re.compile(r"duration: ([\d.]+) ms  (\w+)[^:]*: (.*?)(?=\n\d{4}-|\Z)", re.DOTALL)
SHOWN = 8


def turn_on(database: str) -> None:
    """For the sessions that begin from now on."""
    if IS_WANTED:
        settings = ["log_min_duration_statement = 0", "log_parameter_max_length = 0"]
        rig.sql(database, *(f"ALTER DATABASE {database} SET {one}" for one in settings))


@contextmanager
def profile() -> Iterator[None]:
    start = LOG.stat().st_size
    yield
    if not IS_WANTED:
        return
    milliseconds: dict[str, float] = {}
    calls: Counter[str] = Counter()
    for took, phase, text in ENTRY.findall(LOG.read_bytes()[start:].decode(errors="replace")):
        query = " ".join(text.split())
        change = re.search(r'(DELETE FROM|UPDATE) "\S+', query)
        name = change[0] if change else query[:160]
        milliseconds[name] = milliseconds.get(name, 0) + float(took)
        calls[name] += phase in ("execute", "statement")
    print(f"    {sum(milliseconds.values()):6.0f} ms in {calls.total():5} statements")
    for name in sorted(milliseconds, key=lambda name: -milliseconds[name])[:SHOWN]:
        print(f"    {milliseconds[name]:6.0f} ms in {calls[name]:5} {name}")
