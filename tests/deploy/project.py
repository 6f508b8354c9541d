"""Where things are, and what the built programs say that they take."""

import re
import subprocess
from pathlib import Path

ROOT = Path(__file__).parents[2]


def run(*command: str | Path, cwd: Path = ROOT) -> str:
    done = subprocess.run(command, cwd=cwd, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def assert_takes(command: list[str], variables: list[str]) -> None:
    """An unknown program, subcommand or flag fails before --help is reached."""
    run(ROOT / "target/debug" / command[0], *command[1:], "--help")
    known = re.findall(r"^  ([A-Z_]+) ", run(ROOT / "target/debug/lapse", "--help"), re.MULTILINE)
    assert set(variables) <= set(known), set(variables) - set(known)
