"""How fast a backlog of deletion requests is taken in."""

import statistics
import time
from contextlib import closing

import rig
from compare import ROUNDS, report

REQUESTS = 3000
# The transactions that a worker has at once, and the requests that it has in hand.
PREFETCHES = [8, 128]


def drain(command: list[str], table: str) -> float:
    """Requests a second, from the first row to the last."""
    database, bus = rig.copy("chat"), rig.Bus()
    bus.channel.queue_purge("bench.accounts")
    for account in range(1001, 1001 + REQUESTS):
        bus.publish(
            "account.deletion_requested",
            {"account_id": account, "actor": {"id": account, "role": "user"}},
        )
    while (
        bus.channel.queue_declare("bench.accounts", passive=True).method.message_count != REQUESTS
    ):
        time.sleep(0.05)
    bus.connection.close()
    with (
        rig.running(command, rig.environment(database)),
        closing(rig.connect(database)) as connection,
    ):
        cursor = connection.cursor()

        def reach(wanted: int) -> tuple[int, float]:
            while True:
                cursor.execute(f"SELECT count(*) FROM {table}")
                if (rows := cursor.fetchall()[0][0]) >= wanted:
                    return rows, time.perf_counter()
                time.sleep(0.02)

        (first, began), (last, ended) = reach(1), reach(REQUESTS)
    return (last - first) / (ended - began)


def intake() -> None:
    fixtures = rig.ROOT / "tests/fixtures"
    tables = f"""{(fixtures / "chat.sql").read_text()}
        INSERT INTO users (id, email, full_name) SELECT n, n, 'u' FROM generate_series(1001, 21000) n;
        INSERT INTO sessions SELECT n, n, 1, n, '2999-01-01' FROM generate_series(1001, 21000) n"""
    rig.create(
        "chat",
        tables,
        (fixtures / "chat.toml").read_text(),
        "CREATE TABLE lapse.taken (body bytea)",
    )
    bare: dict[int, list[float]] = {prefetch: [] for prefetch in PREFETCHES}
    lapse = []
    for _ in range(ROUNDS):
        for prefetch, rates in bare.items():
            command = [f"{rig.PROGRAMS}/examples/bare_consumer", "bench.accounts", str(prefetch)]
            rates.append(drain(command, "lapse.taken"))
        lapse.append(drain([f"{rig.PROGRAMS}/lapse-accounts"], "lapse.inbox"))
        assert rig.sql("trial", "SELECT count(*) FROM sessions") == 20006 - REQUESTS
    for prefetch, rates in bare.items():
        ours, theirs = statistics.median(lapse), statistics.median(rates)
        report(
            f"requests taken in, against a prefetch of {prefetch}",
            f"{ours / theirs:.0%}, {ours:.0f} a second against {theirs:.0f}",
        )
