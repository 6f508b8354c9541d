"""The private servers, throwaway databases on them, and Lapse's release binaries."""

import json
import os
import re
import socket
import subprocess
import time
import urllib.request
import uuid
from collections.abc import Iterator
from contextlib import closing, contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import pika
import psycopg2

ROOT = Path(__file__).parents[1]
PROGRAMS = Path(os.environ.get("PROGRAMS", ROOT / "target/release"))
SCRATCH = Path(os.environ["LOCAL_SCRATCH"])
PASSWORD = os.environ["LOCAL_PASSWORD"]
PORT = os.environ["LOCAL_POSTGRES_PORT"]
AMQP_URL = f"amqp://lapse:{PASSWORD}@127.0.0.1:{os.environ['LOCAL_AMQP_PORT']}"
LEGAL = {"id": "legal-1", "role": "legal"}


def url(database: str) -> str:
    return f"postgres://postgres:{PASSWORD}@127.0.0.1:{PORT}/{database}?sslmode=disable"


def connect(database: str) -> psycopg2.extensions.connection:
    connection = psycopg2.connect(url(database))
    connection.autocommit = True
    return connection


def sql(database: str, *statements: str) -> Any:
    """Gives the first value of the last statement, if it has any."""
    with closing(connect(database)) as connection, connection.cursor() as cursor:
        for statement in statements:
            cursor.execute(statement)
        return cursor.fetchall()[0][0] if cursor.description else None


def environment(database: str) -> dict[str, str]:
    (SCRATCH / "objects").mkdir(exist_ok=True)
    return {
        "DATABASE_URL": url(database),
        "AMQP_URL": AMQP_URL,
        "REDIS_URL": f"redis://:{PASSWORD}@127.0.0.1:{os.environ['LOCAL_REDIS_PORT']}",
        "LAPSE_OBJECT_STORE": f"file://{SCRATCH}/objects",
        "SMTP_URL": "none",
        "LAPSE_NAMESPACE": "bench",
        "LAPSE_EXCHANGE": "bench.platform",
    }


def set_up(database: str, policy: str) -> None:
    """Opens the brake, and accepts the warnings, such as that of a baseline with no guard."""
    kinds = (
        ["accounts", "workspaces"] if re.search(r"(?m)^\[?workspace\b", policy) else ["accounts"]
    )
    policy += "\n[brake]\n" + "".join(f"{kind}_per_day = 1000000\n" for kind in kinds)
    command = [f"{PROGRAMS}/lapse", "setup", "--yes", "--no-wait"]
    command += ["--policy", f"{SCRATCH}/policy.toml"]
    for _ in range(2):
        (SCRATCH / "policy.toml").write_text(policy)
        done = subprocess.run(
            command, env=environment(database), capture_output=True, text=True, check=False
        )
        if done.returncode == 0:
            return
        policy += "\n[accept]\n" + "\n".join(re.findall('(?m)^.* = "WHY"$', done.stderr))
    raise AssertionError(done.stderr)


def create(database: str, tables: str, policy: str, ledger: str = "SELECT") -> None:
    sql("postgres", f"DROP DATABASE IF EXISTS {database}", f"CREATE DATABASE {database}")
    sql(database, "SET maintenance_work_mem = '1GB'", tables, "ANALYZE")
    set_up(database, policy)
    sql(database, ledger, "VACUUM ANALYZE")


def copy(template: str) -> str:
    """Every method starts from the same pages, just after a checkpoint."""
    sql(
        "postgres",
        "DROP DATABASE IF EXISTS trial WITH (FORCE)",
        f"CREATE DATABASE trial TEMPLATE {template} STRATEGY file_copy",
    )
    # To Lapse a copy is a database that has gone back in time, and it would apply an earlier round's holds again.
    sql(
        "trial",
        "UPDATE lapse.journal SET ledger = gen_random_uuid(), checked_in = lapse.incarnation()",
    )
    return "trial"


def envelope(event_type: str, data: dict[str, Any]) -> str:
    attributes = {"specversion": "1.0", "id": str(uuid.uuid4()), "source": "bench"}
    now = datetime.now(UTC).isoformat()
    return json.dumps(attributes | {"type": event_type, "time": now, "data": data})


class Bus:
    """Publishes as a platform service, and hears these types of Lapse's events."""

    def __init__(self, *heard: str) -> None:
        self.connection = pika.BlockingConnection(pika.URLParameters(f"{AMQP_URL}?heartbeat=0"))
        self.channel = self.connection.channel()
        self.queue = str(self.channel.queue_declare("", exclusive=True).method.queue)
        for event_type in heard:
            self.channel.queue_bind(self.queue, "bench.events", event_type)

    def publish(self, event_type: str, data: dict[str, Any]) -> None:
        persistent = pika.BasicProperties(delivery_mode=2)
        self.channel.basic_publish(
            "bench.platform", event_type, envelope(event_type, data), persistent
        )

    def hear(self) -> str:
        """Gives the next event's type."""
        _, _, body = next(self.channel.consume(self.queue, auto_ack=True, inactivity_timeout=300))
        assert body, "Lapse did not answer"
        event = json.loads(body)
        assert event["type"] != "job.failed", event
        return str(event["type"])


class Workers:
    def __init__(self, process: subprocess.Popen[bytes], port: int) -> None:
        self.process, self.port = process, port

    def get(self, path: str) -> str:
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with opener.open(f"http://127.0.0.1:{self.port}{path}") as reply:
            return str(reply.read().decode())

    def peak_megabytes(self) -> float:
        status = Path(f"/proc/{self.process.pid}/status").read_text()
        return int(re.findall(r"VmHWM:\s*(\d+)", status)[0]) / 1024

    def seconds_of_cpu(self) -> float:
        user, system = Path(f"/proc/{self.process.pid}/stat").read_text().split()[13:15]
        return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")

    def batches(self) -> tuple[int, int]:
        """How many took at most 100 ms, and how many there were."""
        found = re.findall(
            r'lapse_batch_seconds_bucket\{le="(?:0.1|\+Inf)"\} (\d+)', self.get("/metrics")
        )
        return (int(found[0]), int(found[1])) if found else (0, 0)


@contextmanager
def running(command: list[str], variables: dict[str, str]) -> Iterator[subprocess.Popen[bytes]]:
    with (SCRATCH / "workers.log").open("a") as log:
        process = subprocess.Popen(command, env=variables, stdout=log)
    try:
        yield process
    finally:
        process.terminate()
        process.wait()


@contextmanager
def workers(database: str, **variables: str) -> Iterator[Workers]:
    """All of them in one process, once it is ready."""
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    variables |= environment(database) | {"LAPSE_HTTP_ADDR": f"127.0.0.1:{port}"}
    with running([f"{PROGRAMS}/lapse", "run", "--no-scheduler"], variables) as process:
        started = Workers(process, port)
        while True:
            try:
                started.get("/readyz")
                break
            except OSError:
                assert process.poll() is None, "the workers did not start"
                time.sleep(0.05)
        yield started


def run_job(job: str) -> float:
    """Seconds from the event's publication to its completion event."""
    bus = Bus("job.*")
    with closing(bus.connection):
        began = time.perf_counter()
        bus.publish("timer.fired", {"job": job})
        bus.hear()
        return time.perf_counter() - began
