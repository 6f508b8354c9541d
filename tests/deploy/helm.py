"""Helm itself where there is one, and otherwise the copy that a Python package embeds."""

import os
import shutil
import tempfile

import yaml
from project import ROOT, run

CHART = ROOT / "deploy/helm/lapse"
HELM = shutil.which("helm", path=f"{os.environ['PATH']}:{ROOT}/target/helm/bin")


def call(*arguments, values):
    with tempfile.NamedTemporaryFile("w", suffix=".yaml") as file:
        yaml.safe_dump(values, file)
        return run(HELM, *arguments, CHART, "--values", file.name)


def render(values):
    if HELM:
        texts = [call("template", "lapse", values=values)]
    else:
        import helm_python

        with helm_python.Chart.load(CHART) as chart:
            texts = chart.render(values, name="lapse").values()
    return [one for text in texts for one in yaml.safe_load_all(text) if one]


def lint(values):
    if HELM:
        call("lint", "--strict", values=values)
    else:
        import helm_python

        errors = helm_python.lint(CHART, values, strict=True)["errors"]
        assert not errors, errors
