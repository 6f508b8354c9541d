"""From nothing to a running release, and back."""

import os
import re
import threading
import zipfile

from covis import (
    INSTALL,
    SECRETS,
    UPGRADE,
    UPLOADS,
    Covis,
    count,
    erase,
    is_erased,
    publish,
    sql,
    until,
)
from manual import examples

OWN = "pg_stat_activity WHERE usename = 'lapse'"
LEFT = "kubectl get deployments,pods,jobs,configmaps,pdb,networkpolicies --selector app.kubernetes.io/name=lapse --output name"


class Install(Covis):
    def test_the_cluster_has_no_route_out_and_cannot_write_to_the_machine(self):
        self.assertEqual(
            re.findall(r"^\S+", self.run_script("ip route"), re.MULTILINE), ["10.88.0.0/16"]
        )
        for path in ["/etc", "/usr", __file__, "/proc/sys/vm/swappiness"]:
            self.assertFalse(os.access(path, os.W_OK), path)

    def test_what_is_missing_is_named_before_any_worker_starts(self):
        self.change_secret("lapse", REDIS_URL="", SMTP_URL="")
        self.run_script(f"chgrp -R 0 {UPLOADS}")
        said = self.refusal(UPGRADE)
        for cause in ["REDIS_URL: not set", "SMTP_URL: not set", "can't remove its files"]:
            self.assertIn(cause, said)

        self.run_script(
            f"chgrp -R 1000 {UPLOADS}; kubectl delete secret lapse lapse-setup\n{SECRETS}"
        )
        self.assertIn(
            "setup.existingSecret", self.refusal(f"{UPGRADE} --set setup.existingSecret=")
        )
        self.assertEqual(count("pg_tables WHERE schemaname = 'lapse'"), 0)
        self.assertIn("setup.existingSecret", self.run_script("kubectl logs job/lapse-setup"))
        self.assertEqual(
            re.findall("^(?!pod/).+", self.run_script(LEFT), re.MULTILINE),
            ["job.batch/lapse-setup"],
        )

    def test_the_documented_install_erases_serves_commands_and_leaves_nothing(self):
        self.run_script(INSTALL)
        self.assertEqual(len(self.ready_pods()), 11)
        until("one connection for each pod", lambda: count(OWN) == 11)

        self.run_script(*examples("Commands in a pod"))
        self.assertIn("index.html", zipfile.ZipFile(self.folder / "account-1.zip").namelist())
        self.assertIn("</html>", (self.folder / "report.html").read_text())
        erase(2)
        until("the erasure", lambda: is_erased("account", 2))
        self.assertEqual(sql("SELECT id FROM users ORDER BY 1"), [1, 3, 4, 5])
        self.assertEqual(sorted(one.parent.name for one in UPLOADS.glob("users/*/*")), list("1345"))

        # No pod is ready, and the node can still be drained.
        self.run_script('"$LOCAL_CONTROL" kill postgres')
        try:
            until("no pod to be ready", lambda: not self.ready_pods())
            self.run_script("kubectl drain node --delete-emptydir-data --timeout 120s")
        finally:
            self.run_script('"$LOCAL_CONTROL" start postgres; kubectl uncordon node')
        until("the pods to be back", lambda: len(self.ready_pods()) == 11)

        self.run_script("helm uninstall lapse")
        until("everything to go", lambda: not self.run_script(LEFT))

    def test_a_wave_at_the_most_replicas_stays_in_the_budget_even_with_no_limit_on_the_role(self):
        sql("ALTER ROLE lapse CONNECTION LIMIT -1")
        sql("""INSERT INTO users (id, email, full_name)
               SELECT n, n || '@example.com', 'User' FROM generate_series(101, 2600) n""")
        most = {"accounts": 4, "workspaces": 4, "timers": 4, "notifier": 2}
        self.write_values(workers={name: {"replicas": pods} for name, pods in most.items()})
        self.run_script(INSTALL)
        requests = [{"account_id": n, "actor": {"id": n, "role": "user"}} for n in range(101, 2601)]
        seen = []

        def is_over():
            seen.append(count(OWN))
            return count("lapse.subjects WHERE state = 'scheduled'") == len(requests)

        wave = threading.Thread(target=publish, args=["account.deletion_requested", *requests])
        wave.start()
        until("the wave's end", is_over)
        wave.join()

        self.assertLessEqual(max(seen), 30)
        until("one connection for each pod", lambda: count(OWN) == 18)
        self.assertEqual(count("users WHERE login_disabled"), len(requests))
        self.assert_no_message_failed()
        print(f"at most {max(seen)} connections ... ", end="", flush=True)

    def test_one_deployment_does_it_all_and_waits_unready_beside_a_newer_ledger(self):
        self.write_values(allInOne={"enabled": True}, networkPolicy={"enabled": True})
        self.run_script(INSTALL)
        self.assertEqual(len(self.ready_pods("all")), len(self.ready_pods()))

        sql("INSERT INTO lapse.migrations VALUES (9999, 'future', now(), true, '', 0)")
        erase(2)
        until("no pod to be ready", lambda: not self.ready_pods())
        self.assertEqual(count("lapse.inbox WHERE event_type = 'erasure.requested'"), 0)
        sql("DELETE FROM lapse.migrations WHERE version = 9999")

        until("the erasure", lambda: is_erased("account", 2))
        self.assertEqual(sql("SELECT id FROM users ORDER BY 1"), [1, 3, 4, 5])
        restarts = [
            pod["status"]["containerStatuses"][0]["restartCount"] for pod in self.pods("all")
        ]
        self.assertEqual(restarts, [0, 0])
        self.assert_no_message_failed()
