"""Deletion stays exact while pods die, scale, and change their release."""

import os
from pathlib import Path

from covis import (
    POLICY,
    UPGRADE,
    UPLOADS,
    VARIABLES,
    Covis,
    count,
    erase,
    is_erased,
    publish,
    sql,
    until,
)
from manual import examples

RELEASED = Path(os.environ["IMAGES"]) / "released"
JOB = "purge-login-history"
# Of each age there are as many rows. The policy keeps them for 90 days.
ROWS = 6000
LOGINS = f"""DELETE FROM login_history;
    INSERT INTO login_history SELECT n, 1 + n % 2 * 2, '192.0.2.1', 'A browser', true, false,
        now() - (ARRAY[91, 89])[1 + n / {ROWS}] * interval '1 day' FROM generate_series(0, 2 * {ROWS} - 1) n"""
DUE = "login_history WHERE created_at < now() - interval '90 days'"
HELD = f"{DUE} AND id >= {ROWS} - 10"


def shortened(policy):
    start = policy.index("[datasets.login_history]")
    return policy[:start] + policy[start:].replace('"90 days"', '"12 hours"', 1)


def in_force():
    return sql("SELECT source FROM lapse.policies ORDER BY version DESC LIMIT 1")[0]


def has_ended(job):
    return count(f"lapse.runs WHERE work->>'job' = '{job}' AND state <> 'completed'") == 0


def start(job):
    runs = f"lapse.runs WHERE work->>'job' = '{job}'"
    before = count(runs)
    publish("timer.fired", {"job": job})
    until("the job's run", lambda: count(runs) > before)


def deleted_by(job):
    counts = f"lapse.run_counts JOIN lapse.runs ON id = run_id WHERE work->>'job' = '{job}'"
    return sql(f"SELECT sum(deleted) FROM {counts}")[0]


def hold_some():
    scope = {"dataset": "login_history", "ids": sql(f"SELECT id FROM {HELD}")}
    actor = {"id": "legal-1", "role": "legal"}
    publish(
        "hold.applied", {"hold_id": "case", "scope": scope, "reason": "dispute", "actor": actor}
    )


class Change(Covis):
    def assert_purged_exactly(self):
        until("the purge's end", lambda: has_ended(JOB))
        self.assertEqual([count(DUE), count(HELD), count("login_history")], [10, 10, ROWS + 10])
        self.assertEqual(deleted_by(JOB), ROWS - 10)
        self.assert_no_message_failed()

    def test_a_purge_and_erasures_stay_exact_through_a_killed_pod_and_scaling(self):
        sql(f"""{LOGINS};
            INSERT INTO workspaces (id, name) SELECT n, 'Large' FROM generate_series(11, 15) n;
            INSERT INTO chat_threads (id, workspace_id, user_id, title) SELECT 100 + n, n, 1, '' FROM generate_series(11, 15) n;
            INSERT INTO chat_messages (id, thread_id, body) SELECT 1000 + n, 111 + n % 5, '' FROM generate_series(1, 15000) n""")
        self.write_policy(
            POLICY.replace('"30 days"\ndisable = { access', '"0d"\ndisable = { access')
        )
        self.write_values(env={"LAPSE_MAX_ROWS_PER_SECOND": 150})
        self.run_script(f"{UPGRADE} --set workers.timers.replicas=1")
        hold_some()
        actor = {"id": 4, "role": "company_admin"}
        publish(
            "workspace.deleted",
            *[{"workspace_id": n, "actor": actor | {"workspace_id": n}} for n in range(11, 15)],
        )
        until("the requests", lambda: count("lapse.subjects WHERE state = 'scheduled'") == 4)
        start(JOB)
        start("purge-deleted-workspaces")

        # As KEDA would: the purge and each workspace can keep a replica busy.
        until("the demand", lambda: sql("SELECT lapse.replicas_wanted()") == [5])
        self.run_script("kubectl scale deployment lapse-timers --replicas 4")
        at_work = (
            "(SELECT DISTINCT replica FROM lapse.runs WHERE state = 'running' AND demand > 0) own"
        )
        until("four replicas at work", lambda: count(at_work) == 4)
        until("the kubelet to report them", lambda: len(self.ready_pods("timers")) == 4)
        victim = self.pods("timers")[0]["status"]["containerStatuses"][0]["containerID"]
        self.run_script(
            f"ctr --namespace k8s.io tasks kill --signal SIGKILL {victim.split('//')[1]}"
        )
        erase(2)
        until("the erasure", lambda: is_erased("account", 2))
        until("a workspace's end", lambda: count("workspaces") < 7)
        self.run_script("kubectl scale deployment lapse-timers --replicas 2")

        until("the job's end", lambda: has_ended("purge-deleted-workspaces"))
        self.assertTrue(all(is_erased("workspace", n) for n in range(11, 15)))
        self.assertEqual(sql("SELECT id FROM workspaces ORDER BY 1"), [1, 2, 15])
        self.assertEqual(count("chat_messages WHERE id > 1000"), 3000)
        self.assertEqual(deleted_by("purge-deleted-workspaces"), 4 * 3002)
        self.assert_purged_exactly()

    def test_after_a_rollback_the_policy_in_force_is_the_releases(self):
        sql(LOGINS)
        self.run_script(UPGRADE)
        hold_some()
        self.write_policy(shortened(POLICY))
        # Its hook succeeds, and its pods find no room. Skipping the day's wait leaves only the rollback to save the rows.
        hasty = f"{UPGRADE} --set setup.extraArgs={{--no-wait}}"
        doomed = "--set workers.accounts.resources.requests.cpu=1000 --timeout 40s"
        self.assertIn("rolled back", self.refusal(f"{hasty} {doomed} --rollback-on-failure"))
        self.assertEqual((in_force(), count("lapse.policies")), (POLICY, 3))

        self.run_script(hasty)
        self.assertEqual(in_force(), shortened(POLICY))
        self.run_script(*examples("Rolling back"))
        self.assertEqual(in_force(), POLICY)
        start(JOB)
        self.assert_purged_exactly()

    def test_an_upgrade_from_0_2_loses_nothing_and_a_rollback_to_it_stops_deletion(self):
        sql(LOGINS)
        policy = (RELEASED / "policy/covis.toml").read_text()
        self.write_policy(policy)
        # That release needs larger stacks when it is built without the optimizer.
        slow = {"LAPSE_MAX_ROWS_PER_SECOND": 100, "RUST_MIN_STACK": 1 << 24}
        self.write_values(env=slow | {"LAPSE_RETRIES": 0})
        # That chart's hook reads only its own Secret, and its pods join no group. Its pools have no budget either.
        self.change_secret("lapse-setup", DATABASE_URL=VARIABLES["DATABASE_URL"])
        self.change_secret("lapse", SMTP_URL="")
        self.run_script(f"chmod -R o+w {UPLOADS}")
        sql("ALTER ROLE lapse CONNECTION LIMIT -1")
        self.run_script(UPGRADE.replace("deploy/helm", f"{RELEASED}/deploy/helm"))
        hold_some()
        start(JOB)
        until("the purge to begin", lambda: count(DUE) < ROWS)

        # The hook alone, so that the old pods meet the new ledger with work in hand and more to come.
        self.change_secret("lapse", SMTP_URL="none")
        self.run_script("kubectl rollout pause deployments --selector app.kubernetes.io/name=lapse")
        self.run_script(UPGRADE.removesuffix(" --wait"))
        left = count(DUE)
        erase(2)
        for worker in ["timers", "accounts"]:
            logs = f"kubectl logs --tail 50 --selector app.kubernetes.io/component={worker}"
            self.until_succeeds(f"{logs} | grep 'waiting out an outage.*upgrade this worker'")
        self.assertEqual(count(DUE), left)
        self.assertGreater(left, 10)
        self.run_script(
            "kubectl rollout resume deployments --selector app.kubernetes.io/name=lapse"
        )
        self.write_values()
        self.write_policy(POLICY)
        self.run_script(UPGRADE)
        until("the erasure", lambda: is_erased("account", 2))
        self.assert_purged_exactly()

        # That chart has no hook for a rollback, and its pods can't start. So those of this release stay, with its policy.
        self.write_policy(shortened(POLICY))
        self.run_script(f"{UPGRADE} --set setup.extraArgs={{--no-wait}}")
        pods = self.ready_pods("timers")
        self.run_script("helm rollback lapse 1")
        for pod in pods:
            self.until_succeeds(f"kubectl exec {pod} -- test ! -e /etc/lapse-policy/policy.toml")
        start(JOB)
        until("the purge to wait", lambda: count("lapse.runs WHERE waits_for = 'policy'") > 0)
        self.assertIn("LAPSE_POLICY_FILE", self.refusal(f"kubectl exec {pods[0]} -- lapse status"))

        self.write_policy(POLICY)
        self.run_script(UPGRADE)
        self.assert_purged_exactly()
