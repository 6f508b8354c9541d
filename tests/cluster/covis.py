"""COVIS AI's platform around the cluster: its database, broker and volume, and an operator's shell."""

import json
import os
import shutil
import subprocess
import tempfile
import time
import unittest
import uuid
import warnings
from contextlib import closing
from datetime import UTC, datetime
from pathlib import Path

import pika
import psycopg2
import yaml
from manual import ROOT, examples

HOST, PASSWORD = os.environ["LOCAL_BRIDGE"], os.environ["LOCAL_PASSWORD"]
POSTGRES = f"{HOST}:{os.environ['LOCAL_POSTGRES_PORT']}"
UPLOADS = Path("/var/lib/uploads")
POLICY = (ROOT / "policy/covis.toml").read_text()
SECRETS, VALUES, INSTALL = examples("Kubernetes")
UPGRADE = INSTALL.splitlines()[0]
VARIABLES = {
    "DATABASE_URL": f"postgres://lapse:secret@{POSTGRES}/covis",
    "REDIS_URL": f"redis://:{PASSWORD}@{HOST}:{os.environ['LOCAL_REDIS_PORT']}",
    "SMTP_URL": "none",
    "BROKER": f"{HOST}:{os.environ['LOCAL_AMQP_PORT']}",
    "SETUP_PASSWORD": "one",
    "WORKER_PASSWORD": "other",
}
VOLUME = f"""
apiVersion: v1
kind: PersistentVolume
metadata: {{ name: uploads }}
spec: {{ capacity: {{ storage: 1Gi }}, accessModes: [ReadWriteMany], hostPath: {{ path: {UPLOADS} }} }}
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata: {{ name: uploads }}
spec: {{ volumeName: uploads, accessModes: [ReadWriteMany], resources: {{ requests: {{ storage: 1Gi }} }} }}
"""
KEYS = " UNION ".join(
    ["SELECT photo_key FROM users"]
    + [
        f"SELECT object_key FROM {own}"
        for own in ["files", "call_recordings", "ticket_attachments"]
    ]
)
WORKERS = ["accounts", "workspaces", "holds", "timers", "notifier"]
# Only a failing test waits this long.
PATIENCE = int(os.environ.get("PATIENCE", "240"))


def sql(statement, database="covis"):
    """Gives the first column of the last statement's rows."""
    with closing(psycopg2.connect(f"postgres://postgres:{PASSWORD}@{POSTGRES}/{database}")) as own:
        own.autocommit = True
        cursor = own.cursor()
        cursor.execute(statement)
        return [row[0] for row in cursor.fetchall()] if cursor.description else []


def count(rows):
    return sql(f"SELECT count(*) FROM {rows}")[0]


def state():
    """What the cluster and the workers have to say, for a test that fails."""
    script = """kubectl get pods; kubectl events --types Warning | grep -v ClusterDNS | tail
        kubectl logs --prefix --tail 4 --selector app.kubernetes.io/name=lapse"""
    return subprocess.run(
        ["bash", "-c", script], capture_output=True, text=True, check=False
    ).stdout


def until(what, condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline, f"gave up waiting for {what}\n{state()}"
        time.sleep(0.2)


def broker():
    return closing(pika.BlockingConnection(pika.URLParameters(os.environ["AMQP_URL"])))


def publish(event_type, *all_data):
    with broker() as connection:
        channel = connection.channel()
        channel.confirm_delivery()
        for data in all_data:
            event = {"specversion": "1.0", "id": str(uuid.uuid4()), "source": "test", "data": data}
            event |= {"type": event_type, "time": datetime.now(UTC).isoformat()}
            channel.basic_publish("platform.events", event_type, json.dumps(event))


def erase(account):
    actor = {"id": "staff-1", "role": "super_admin"}
    publish("erasure.requested", {"account_id": account, "reference": "request", "actor": actor})


def is_erased(kind, name):
    return count(f"lapse.subjects WHERE (kind, id, state) = ('{kind}', '{name}', 'erased')") == 1


class Covis(unittest.TestCase):
    """Each test starts with the sample data, the documented accounts and Secrets, and no release."""

    def setUp(self):
        warnings.filterwarnings("ignore", "BlockingConnection is deprecated")
        self.folder = Path(self.enterContext(tempfile.TemporaryDirectory()))
        (self.folder / "deploy").symlink_to(ROOT / "deploy")
        (self.folder / "policy").mkdir()
        self.write_policy(POLICY)
        self.write_values()
        self.addCleanup(self.remove_everything)

        sql("CREATE DATABASE covis", "postgres")
        for name in ["schema", "sample"]:
            sql((ROOT / f"policy/covis-{name}.sql").read_text())
        sql(*examples("PostgreSQL"))
        self.run_script(*examples("RabbitMQ"))
        for key in filter(None, sql(KEYS)):
            (UPLOADS / key).parent.mkdir(parents=True, exist_ok=True)
            (UPLOADS / key).write_text("a file")
        self.run_script(f"chgrp -R 1000 {UPLOADS}; chmod -R g+w {UPLOADS}")
        self.run_script(f"kubectl apply --filename - <<END\n{VOLUME}END\n{SECRETS}")

    def remove_everything(self):
        self.run_script("helm uninstall lapse --ignore-not-found")
        self.run_script("kubectl delete jobs,secrets,pods --all; kubectl uncordon node")
        self.run_script("kubectl delete configmaps --selector app.kubernetes.io/name=lapse")
        until("the pods to end", lambda: not self.pods())
        sql("DROP DATABASE covis WITH (FORCE)", "postgres")
        sql("DROP ROLE lapse", "postgres")
        shutil.rmtree(UPLOADS)
        with broker() as connection:
            channel = connection.channel()
            for queue in self.run_script("rabbitmqctl list_queues name --no-table-headers").split():
                channel.queue_delete(queue)

    def write_policy(self, text):
        (self.folder / "policy/covis.toml").write_text(text)

    def write_values(self, **more):
        values = yaml.safe_load(VALUES)
        for key, value in more.items():
            values[key] = values.get(key, {}) | value
        (self.folder / "values.yaml").write_text(yaml.safe_dump(values) if more else VALUES)

    def change_secret(self, name, **variables):
        self.run_script(
            f"kubectl patch secret {name} --patch '{json.dumps({'stringData': variables})}'"
        )

    def attempt(self, script):
        shell = 'rabbitmqctl() { "$LOCAL_CONTROL" rabbitmqctl "$@"; }\n'
        return subprocess.run(
            ["bash", "-ec", shell + script],
            cwd=self.folder,
            env=os.environ | VARIABLES,
            text=True,
            capture_output=True,
            check=False,
        )

    def run_script(self, script):
        done = self.attempt(script)
        if done.returncode:
            self.fail(f"{script}\n{done.stdout}{done.stderr}{state()}")
        return done.stdout

    def until_succeeds(self, script):
        until(script, lambda: self.attempt(script).returncode == 0)

    def refusal(self, script):
        done = self.attempt(script)
        self.assertNotEqual(done.returncode, 0, done.stdout)
        return done.stdout + done.stderr

    def pods(self, component=None):
        selector = f"--selector app.kubernetes.io/component={component}" if component else ""
        return json.loads(self.run_script(f"kubectl get pods {selector} --output json"))["items"]

    def ready_pods(self, component=None):
        def is_ready(pod):
            containers = pod["status"].get("containerStatuses", [{}])
            return containers[0].get("ready") and "deletionTimestamp" not in pod["metadata"]

        return [pod["metadata"]["name"] for pod in self.pods(component) if is_ready(pod)]

    def assert_no_message_failed(self):
        listed = self.run_script("rabbitmqctl list_queues name messages --no-table-headers")
        depths = dict(line.split() for line in listed.splitlines())
        self.assertEqual([depths[f"lapse.{name}.dlq"] for name in WORKERS], ["0"] * len(WORKERS))
        self.assertEqual(count("lapse.runs WHERE state = 'failed'"), 0)
