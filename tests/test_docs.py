"""The commands and code in the docs."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def test_the_offline_commands_and_the_research_example(tmp_path):
    shutil.copytree(ROOT / "fixtures", tmp_path / "fixtures")
    text = "\n".join(page.read_text() for page in PAGES)
    commands = re.findall(r"(?m)^hlingest ((?:replay|simulate|backfill|book) .*)$", text)
    assert len(commands) >= 4
    for command in commands:
        subprocess.run(
            [sys.executable, "-m", "hlingest", *command.split()], cwd=tmp_path, check=True
        )
    [example] = re.findall(r"```python\n(.*?)```", (ROOT / "docs/datasets.md").read_text(), re.S)
    assert "bid_px" in subprocess.check_output(
        [sys.executable, "-c", example], cwd=tmp_path, text=True
    )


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
