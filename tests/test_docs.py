"""The commands and code in the docs."""

import re
import shutil
from pathlib import Path

from tests.support.process import COMMAND, hlingest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def documented(*names):
    """The arguments of each example of these commands."""
    text = "\n".join(page.read_text() for page in PAGES)
    return [
        each.split() for each in re.findall(rf"(?m)^hlingest ((?:{'|'.join(names)}) .*)$", text)
    ]


def test_the_offline_commands(tmp_path):
    shutil.copytree(ROOT / "fixtures/sample", tmp_path / "fixtures/sample")
    never_run = {"replay", "simulate", "backfill", "book"}
    for arguments in documented(*never_run):
        # The first of each starts from cold.
        command = COMMAND if arguments[0] in never_run else None
        done = hlingest(*arguments, cwd=tmp_path, command=command)
        assert done.returncode == 0, done.stderr
        never_run.discard(arguments[0])
    assert not never_run


def test_every_link_leads_somewhere():
    for page in PAGES:
        for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / path if path else page
            assert target.exists(), f"{page.name}: {path}"
            assert not anchor or f"# {anchor.replace('-', ' ')}\n" in target.read_text().lower()


def test_the_architecture_names_every_part():
    text = (ROOT / "docs/architecture.md").read_text()
    parts = [
        path for path in (ROOT / "hlingest").iterdir() if not path.name.startswith(("_", "py."))
    ]
    listed = set(re.findall(r"`(\w+(?:/|\.py))`", text))
    assert {path.name + "/" * path.is_dir() for path in parts} <= listed
