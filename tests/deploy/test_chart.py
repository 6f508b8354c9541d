import unittest

import kubernetes_validate
from helm import lint, render
from project import ROOT, assert_takes

POLICY = (ROOT / "policy/covis.toml").read_text()
LEAST = {"existingSecret": "lapse", "setup": {"policy": POLICY}}
FROM = {"valueFrom": {"secretKeyRef": {"name": "mail", "key": "url"}}}
ON_LINUX = {
    "matchExpressions": [{"key": "kubernetes.io/os", "operator": "In", "values": ["linux"]}]
}
AFFINITY = {
    "nodeAffinity": {
        "requiredDuringSchedulingIgnoredDuringExecution": {"nodeSelectorTerms": [ON_LINUX]}
    }
}
ONE = LEAST | {"allInOne": {"enabled": True}}
CUSTOM = ["ScaledObject", "PodMonitor", "PrometheusRule"]
MOST = LEAST | {
    "namespace": "eu",
    "env": {"LAPSE_OBJECT_STORE": "s3://uploads", "LAPSE_BATCH_ROWS": 100000, "SMTP_URL": FROM},
    "workers": {"notifier": {"replicas": 0, "env": {"RUST_LOG": "debug"}}},
    "commonLabels": {"team": "privacy"},
    "podLabels": {"tier": "batch"},
    "priorityClassName": "low",
    "affinity": AFFINITY,
    "podSecurityContext": {"runAsUser": None, "fsGroup": 1000},
    "networkPolicy": {"enabled": True, "metricsFrom": [{"podSelector": {}}]},
    "keda": {"enabled": True},
    "podMonitor": {"enabled": True},
    "prometheusRule": {"enabled": True, "runbookUrl": "https://example.com/runbook"},
}


def of_kind(manifests, *kinds):
    return [one for one in manifests if one["kind"] in kinds]


def container_of(manifest):
    [container] = manifest["spec"]["template"]["spec"]["containers"]
    return container


def variables_of(manifest):
    return {one["name"]: one.get("value", one) for one in container_of(manifest)["env"]}


def most_connections(values):
    manifests = render(values)
    scaled = {one["metadata"]["name"]: one["spec"] for one in of_kind(manifests, "ScaledObject")}
    total = 0
    for one in of_kind(manifests, "Deployment"):
        pods = one["spec"].get(
            "replicas", scaled.get(one["metadata"]["name"], {}).get("maxReplicaCount")
        )
        surge = one["spec"]["strategy"]["rollingUpdate"]["maxSurge"]
        total += (pods + surge) * int(variables_of(one)["LAPSE_CONNECTIONS"])
    return total


class Chart(unittest.TestCase):
    def test_it_lints_and_fits_the_kubernetes_schemas(self):
        lint(MOST)
        for values, count in [(LEAST, 17), (MOST, 19), (ONE, 7)]:
            built_in = [one for one in render(values) if one["kind"] not in CUSTOM]
            self.assertEqual(len(built_in), count)
            for manifest in built_in:
                kubernetes_validate.validate(manifest, "1.33", strict=True)

    def test_its_commands_and_variables_are_ones_that_the_programs_take(self):
        programs = set()
        for manifest in of_kind(render(MOST), "Deployment", "Job"):
            container, variables = container_of(manifest), variables_of(manifest)
            assert_takes(container["command"], list(variables))
            self.assertEqual(variables["LAPSE_BATCH_ROWS"], "100000")
            self.assertEqual(variables["SMTP_URL"], {"name": "SMTP_URL"} | FROM)
            self.assertEqual("RUST_LOG" in variables, "notifier" in manifest["metadata"]["name"])
            programs.add(container["command"][0])
        workers = {path.stem for path in (ROOT / "crates/cli/src/bin").iterdir()}
        self.assertEqual(programs, workers | {"lapse"})
        [only] = of_kind(render(ONE), "Deployment")
        self.assertEqual(container_of(only)["command"], ["lapse", "run"])

    def test_the_platforms_settings_reach_every_pod(self):
        manifests = render(MOST)
        self.assertEqual({one["metadata"]["labels"]["team"] for one in manifests}, {"privacy"})
        for manifest in of_kind(manifests, "Deployment", "Job"):
            template = manifest["spec"]["template"]
            pod, context = template["spec"], template["spec"]["securityContext"]
            self.assertEqual(template["metadata"]["labels"]["tier"], "batch")
            self.assertEqual((pod["priorityClassName"], pod["affinity"]), ("low", AFFINITY))
            self.assertEqual((context["fsGroup"], context.get("runAsUser")), (1000, None))
            self.assertTrue(context["runAsNonRoot"])
            self.assertTrue(container_of(manifest)["securityContext"]["readOnlyRootFilesystem"])
        for job in of_kind(manifests, "Job"):
            self.assertEqual(job["spec"]["activeDeadlineSeconds"], 600)
        for one in of_kind(manifests, "Deployment"):
            self.assertEqual(len(one["spec"]["selector"]["matchLabels"]), 3, "release 0.2's")

    def test_the_hook_and_the_workers_get_the_policy_unchanged_in_a_rollback_too(self):
        manifests = render(LEAST)
        texts = [one["data"]["policy.toml"] for one in of_kind(manifests, "ConfigMap")]
        self.assertEqual(texts, [POLICY, POLICY])
        in_rollback = [
            one["kind"] + " " + one["metadata"]["name"]
            for one in manifests
            if "pre-rollback" in one["metadata"].get("annotations", {}).get("helm.sh/hook", "")
        ]
        self.assertEqual(in_rollback, ["ConfigMap lapse-setup", "Job lapse-setup"])

    def test_each_worker_is_tried_once_with_its_own_variables_unless_it_has_no_pod(self):
        workers = {"timers": {"env": {"LAPSE_PACE": "gentle"}}, "notifier": {"replicas": 0}}
        tried = {
            " ".join(container_of(job)["command"][4:]): "LAPSE_PACE" in variables_of(job)
            for job in of_kind(render(LEAST | {"workers": workers}), "Job")
            if container_of(job)["name"] == "preflight"
        }
        self.assertEqual(tried, {"accounts holds scheduler workspaces": False, "timers": True})

    def test_the_connections_stay_in_the_budget_at_the_most_replicas(self):
        for values in [LEAST, ONE, LEAST | {"workers": {"timers": {"replicas": 7}}}]:
            for has_keda in [False, True]:
                for budget in [{}, {"connections": 23}, {"connections": 80}]:
                    # A hook or a command has one, and so has KEDA.
                    room = budget.get("connections", 30) - 1 - has_keda
                    used = most_connections(values | budget | {"keda": {"enabled": has_keda}})
                    self.assertIn(room - used, range(4))

    def test_keda_scales_by_real_queues_and_never_to_nothing(self):
        scaled = [one["spec"] for one in of_kind(render(MOST), "ScaledObject")]
        self.assertEqual(
            {one["triggers"][0]["metadata"]["queueName"]: one["minReplicaCount"] for one in scaled},
            {"eu.accounts": 2, "eu.workspaces": 2, "eu.timers": 2, "eu.notifier": 1},
        )

    def test_keda_also_scales_those_that_delete_by_their_long_runs(self):
        for values, name in [(LEAST, "lapse-timers"), (ONE, "lapse-all")]:
            queries = {
                one["metadata"]["name"]: trigger["metadata"]["query"]
                for one in of_kind(render(values | {"keda": {"enabled": True}}), "ScaledObject")
                for trigger in one["spec"]["triggers"]
                if trigger["type"] == "postgresql"
            }
            self.assertEqual(queries, {name: "SELECT lapse.replicas_wanted()"})

    def test_a_wrong_value_is_named(self):
        for wrong, advice in [
            ({"conections": 9}, "conections"),
            ({"workers": {"timer": {"replicas": 1}}}, "timer"),
            ({"workers": {"timers": {"replicas": "many"}}}, "replicas"),
            ({"env": {"LAPSE_CONNECTIONS": 50}}, "LAPSE_CONNECTIONS"),
            ({"connections": 11}, "`connections` to be at least 12"),
        ]:
            with self.assertRaisesRegex(Exception, advice):
                render(LEAST | wrong)

    def test_custom_resources_are_opt_in(self):
        self.assertEqual(of_kind(render(LEAST), *CUSTOM), [])
        [_, rule] = of_kind(render(MOST), *CUSTOM[1:])
        link = rule["spec"]["groups"][0]["rules"][0]["annotations"]["runbook_url"]
        self.assertEqual(link, "https://example.com/runbook#job-failed")

    def test_a_missing_value_is_named(self):
        for missing, advice in [("existingSecret", "existingSecret"), ("setup", "--set-file")]:
            with self.assertRaisesRegex(Exception, advice):
                render({key: value for key, value in LEAST.items() if key != missing})
