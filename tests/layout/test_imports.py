"""The rules of the layout that the compiler doesn't keep."""

import graphlib
import re
import subprocess
import tempfile
import tomllib
import unittest
from pathlib import Path

CRATES = Path(__file__).parents[2] / "crates"
USE = re.compile(r"(pub(?:\(\w+\))? )?\buse ([^;]+);")
NOT_CODE = re.compile(r'//.*|r#"[\s\S]*?"#|\'"\'|"(?:\\[\s\S]|[^"\\])*"')


def leaves(tree):
    """The paths in a tree like `a::{b, c::{d, e}}`."""
    stack, path = [[]], []
    for token in re.findall(r"\w+|[{},]", tree + ","):
        if token == "{":
            stack.append(stack[-1] + path)
        elif token not in ",}":
            path = [*path, token]
            continue
        elif path:
            yield stack[-1] + path
        if token == "}":
            stack.pop()
        path = []


def imports(folder):
    """For each file, those that define what it uses. A re-export is no use."""
    files = {}
    for file in folder.rglob("*.rs"):
        module = file.relative_to(folder).with_suffix("").parts
        code = NOT_CODE.sub("", file.read_text()).split("#[cfg(test)]")[0]
        files[() if module in [("lib",), ("main",)] else module] = code

    def resolve(module, path):
        for place, name in enumerate(path):
            if name in ("crate", "super"):
                module = () if name == "crate" else module[:-1]
            elif (*module, name) in files:
                module = (*module, name)
            elif name != "self":
                trees = [tree for is_public, tree in USE.findall(files[module]) if is_public]
                sources = [
                    leaf for tree in trees for leaf in leaves(tree) if leaf[1:][-1:] == [name]
                ]
                return resolve(module, sources[0] + path[place + 1 :]) if sources else module
        return module

    def used(module, code):
        trees = [tree for is_public, tree in USE.findall(code) if not is_public]
        for tree in trees + re.findall(r"(?<![\w:])\w+(?:::\w+)+", USE.sub("", code)):
            yield from (resolve(module, path) for path in leaves(tree))

    return {module: set(used(module, code)) - {module} for module, code in files.items()}


def circle(graph):
    try:
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError as error:
        return error.args[1]
    return None


def by_folder(graph):
    folders = {module[:1]: set() for module in graph}
    for module, others in graph.items():
        folders[module[:1]] |= {other[:1] for other in others} - {module[:1]}
    return folders


class Imports(unittest.TestCase):
    def test_neither_files_nor_folders_import_in_a_circle(self):
        for folder in sorted(CRATES.glob("*/src")):
            with self.subTest(folder.parent.name):
                self.assertIsNone(circle(imports(folder)))
                self.assertIsNone(circle(by_folder(imports(folder))))

    def test_a_circle_is_seen_through_a_re_export(self):
        sources = {
            "lib": "pub use a::{A, B};",
            "a": "fn f() { crate::b::g() }",
            "b": "use crate::B;",
        }
        with tempfile.TemporaryDirectory() as folder:
            for name, code in sources.items():
                Path(folder, f"{name}.rs").write_text(code)
            self.assertEqual(set(circle(imports(Path(folder)))), {("a",), ("b",)})

    def test_only_one_file_reads_the_chains_of_ownership(self):
        field = re.compile(r"\.owner_ranks\b")
        readers = [file.name for file in CRATES.rglob("*.rs") if field.search(file.read_text())]
        self.assertEqual(readers, ["ranks.rs"])


def needs(crate):
    """The project's crates that it depends on, however indirectly."""
    manifest = tomllib.loads((CRATES / crate / "Cargo.toml").read_text())
    own = {name[6:] for name in manifest["dependencies"] if name.startswith("lapse-")}
    return own.union(*map(needs, own))


def files_with(pattern):
    found = [file for file in CRATES.rglob("*.rs") if re.search(pattern, file.read_text())]
    return sorted(str(file.relative_to(CRATES)) for file in found)


class Places(unittest.TestCase):
    def test_no_worker_depends_on_what_only_people_use(self):
        for_people = {"inspector", "rehearsal"}
        self.assertEqual(needs("cli") - needs("workers"), for_people | {"workers"})

    def test_only_the_transitions_write_a_subjects_state(self):
        module = "ledger/src/subjects/transitions"
        self.assertEqual(
            files_with(r"(UPDATE|INTO|DELETE FROM) lapse\.subjects\b"),
            [f"{module}.rs", f"{module}/identity.rs", f"{module}/progress.rs"],
        )

    def test_the_mutations_still_fit_the_code(self):
        patches = sorted((CRATES.parent / "tests/mutations").glob("*.patch"))
        self.assertEqual(len(patches), 2)
        for patch in patches:
            subprocess.run(["git", "apply", "--check", patch], cwd=CRATES.parent, check=True)
