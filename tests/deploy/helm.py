"""Helm, from the PATH or from where deploy/local/install.sh put it."""

import os
import shutil
import tempfile

import yaml
from project import ROOT, run

CHART = ROOT / "deploy/helm/lapse"
HELM = shutil.which("helm", path=f"{os.environ['PATH']}:{ROOT}/target/helm/bin")


def call(*arguments, values):
    assert HELM, "there is no helm: put it on the PATH, or run `make test-deploy` with micromamba"
    with tempfile.NamedTemporaryFile("w", suffix=".yaml") as file:
        yaml.safe_dump(values, file)
        return run(HELM, *arguments, CHART, "--values", file.name)


def render(values):
    return [one for one in yaml.safe_load_all(call("template", "lapse", values=values)) if one]


def lint(values):
    call("lint", "--strict", values=values)
