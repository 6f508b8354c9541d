import unittest

import kubernetes_validate
from helm import lint, render
from project import ROOT, assert_takes

POLICY = (ROOT / "policy/covis.toml").read_text()
LEAST = {"existingSecret": "lapse", "setup": {"policy": POLICY}}
MOST = LEAST | {
    "namespace": "eu",
    "env": {"LAPSE_OBJECT_STORE": "s3://uploads", "LAPSE_BATCH_ROWS": 100000},
    "workers": {"notifier": {"replicas": 0, "env": {"RUST_LOG": "debug"}}},
    "keda": {"enabled": True},
    "podMonitor": {"enabled": True},
    "prometheusRule": {"enabled": True, "runbookUrl": "https://example.com/runbook"},
}


def of_kind(manifests, *kinds):
    return [one for one in manifests if one["kind"] in kinds]


class Chart(unittest.TestCase):
    def test_it_lints_and_fits_the_kubernetes_schemas(self):
        lint(MOST)
        for values in [LEAST, MOST]:
            built_in = of_kind(
                render(values), "Deployment", "PodDisruptionBudget", "Job", "ConfigMap"
            )
            self.assertEqual(len(built_in), 14)
            for manifest in built_in:
                kubernetes_validate.validate(manifest, "1.33", strict=True)

    def test_its_commands_and_variables_are_ones_that_the_programs_take(self):
        programs = set()
        for manifest in of_kind(render(MOST), "Deployment", "Job"):
            pod = manifest["spec"]["template"]["spec"]
            [container] = pod["containers"]
            variables = {one["name"]: one["value"] for one in container["env"]}
            assert_takes(container["command"], list(variables))
            self.assertEqual(variables["LAPSE_BATCH_ROWS"], "100000")
            self.assertEqual("RUST_LOG" in variables, container["name"] == "notifier")
            self.assertTrue(pod["securityContext"]["runAsNonRoot"])
            self.assertTrue(container["securityContext"]["readOnlyRootFilesystem"])
            programs.add(container["command"][0])
        workers = {path.stem for path in (ROOT / "crates/cli/src/bin").iterdir()}
        self.assertEqual(programs, workers | {"lapse"})

    def test_the_hook_gets_the_policy_unchanged(self):
        [config] = of_kind(render(LEAST), "ConfigMap")
        self.assertEqual(config["data"]["policy.toml"], POLICY)

    def test_keda_scales_by_real_queues_and_never_to_nothing(self):
        scaled = [one["spec"] for one in of_kind(render(MOST), "ScaledObject")]
        self.assertEqual(
            {one["triggers"][0]["metadata"]["queueName"]: one["minReplicaCount"] for one in scaled},
            {"eu.accounts": 2, "eu.workspaces": 2, "eu.timers": 2, "eu.notifier": 1},
        )

    def test_custom_resources_are_opt_in(self):
        custom = ["ScaledObject", "PodMonitor", "PrometheusRule"]
        self.assertEqual(of_kind(render(LEAST), *custom), [])
        [_, rule] = of_kind(render(MOST), *custom[1:])
        link = rule["spec"]["groups"][0]["rules"][0]["annotations"]["runbook_url"]
        self.assertEqual(link, "https://example.com/runbook#job-failed")

    def test_a_missing_value_is_named(self):
        for missing, advice in [("existingSecret", "existingSecret"), ("setup", "--set-file")]:
            with self.assertRaisesRegex(Exception, advice):
                render({key: value for key, value in LEAST.items() if key != missing})
