import json
import re
import sys
import tempfile
import unittest

import yaml
from project import ROOT, assert_takes, run

VALIDATE_ASYNCAPI = """
const { Parser, fromFile } = require('@asyncapi/parser');
fromFile(new Parser(), process.argv[1]).validate().then(found =>
    console.log(JSON.stringify(found.filter(one => one.severity === 0))));
"""


def load(path):
    return yaml.safe_load((ROOT / path).read_text())


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", one.lower()).replace(" ", "-") for one in headings}


class Monitoring(unittest.TestCase):
    def test_each_alert_fires_when_it_should_and_has_a_runbook_entry(self):
        run("promtool", "test", "rules", "deploy/monitoring/alerts-test.yaml")
        tests = load("deploy/monitoring/alerts-test.yaml")["tests"]
        rules = load("deploy/helm/lapse/alerts.yaml")["groups"][0]["rules"]
        tested = [one["alert_rule_test"][0]["alertname"] for one in tests]
        self.assertEqual(tested, [rule["alert"] for rule in rules])
        for rule in rules:
            page, anchor = rule["annotations"]["runbook_url"].split("#")
            self.assertIn(anchor, anchors(ROOT / page))

    def test_the_dashboards_queries_are_promql(self):
        panels = load("deploy/monitoring/dashboard.json")["panels"]
        queries = [one["targets"][0]["expr"].replace("$__rate_interval", "5m") for one in panels]
        rules = [{"record": f"panel_{place}", "expr": one} for place, one in enumerate(queries)]
        with tempfile.NamedTemporaryFile("w") as file:
            json.dump({"groups": [{"name": "panels", "rules": rules}]}, file)
            file.flush()
            self.assertIn(
                f"{len(panels)} rules found", run("promtool", "check", "rules", file.name)
            )


class Contract(unittest.TestCase):
    def test_the_asyncapi_document_is_valid_and_has_every_event(self):
        document = ROOT / "schemas/asyncapi.yaml"
        errors = run("node", "--eval", VALIDATE_ASYNCAPI, document, cwd=ROOT / "target/node")
        self.assertEqual(json.loads(errors), [])
        operations = load(document)["operations"]
        self.assertEqual(set(operations), {one.stem for one in (ROOT / "schemas/events").iterdir()})
        taken = re.search(r"possible values: (.*?)\]", run("target/debug/lapse", "send", "-h"))[1]
        received = {name for name, one in operations.items() if one["action"] == "receive"}
        self.assertEqual(received, set(taken.split(", ")))


class Containers(unittest.TestCase):
    def test_the_compose_file_is_valid_and_calls_real_commands(self):
        schema = ["--builtin-schema", "vendor.compose-spec"]
        run(sys.executable, "-m", "check_jsonschema", *schema, "deploy/compose.yaml")
        services = load("deploy/compose.yaml")["services"]
        for service in [services["setup"], services["lapse"]]:
            assert_takes(service["command"], list(service["environment"]))

    def test_the_image_runs_a_real_command_and_not_as_root(self):
        text = (ROOT / "deploy/Dockerfile").read_text()
        assert_takes(json.loads(text.split("\nCMD ")[1]), re.findall(r"\nENV (\w+)", text))
        self.assertRegex(text, r"\nUSER [1-9]")


class Manual(unittest.TestCase):
    def test_every_link_leads_somewhere(self):
        for page in [*ROOT.glob("*.md"), *(ROOT / "docs").glob("*.md")]:
            for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
                target = page.parent / path if path else page
                self.assertTrue(target.exists(), f"{page.name}: {path}")
                if anchor:
                    self.assertIn(anchor, anchors(target), page.name)

    def test_every_variable_is_in_the_reference(self):
        reference = (ROOT / "docs/configuration.md").read_text()
        for variable in re.findall(r"  ([A-Z]+_[A-Z_]+) ", run("target/debug/lapse", "--help")):
            self.assertIn(f"`{variable}`", reference)


class Release(unittest.TestCase):
    def test_every_file_names_the_version_in_cargo_toml(self):
        def first(pattern, path):
            return re.search(pattern, (ROOT / path).read_text(), re.MULTILINE)[1]

        chart = load("deploy/helm/lapse/Chart.yaml")
        found = {
            "the chart": chart["version"],
            "the chart's image": chart["appVersion"],
            "asyncapi.yaml": load("schemas/asyncapi.yaml")["info"]["version"],
            "Dockerfile": first(r"--tag lapse:(\S+)", "deploy/Dockerfile"),
            "deployment.md": first(r"--tag lapse:(\S+)", "docs/deployment.md"),
            "CHANGELOG.md": first(r"^## (\S+)", "CHANGELOG.md"),
        }
        self.assertEqual(found, dict.fromkeys(found, first(r'^version = "(.*)"', "Cargo.toml")))
