"""The examples of docs/deployment.md, as they stand there."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[2]


def examples(heading):
    text = (ROOT / "docs/deployment.md").read_text()
    section = re.split(r"\n#+ (?=[A-Z])", text.split(f"# {heading}\n")[1])[0]
    return re.findall(r"```\w+\n(.*?)```", section, re.DOTALL)
