"""The example in the docs that reads a dataset with DuckDB, Polars and pandas."""

import re
import shutil
import subprocess
import sys

from tests.support.process import hlingest
from tests.test_docs import ROOT, documented


def test_the_research_example(tmp_path):
    shutil.copytree(ROOT / "fixtures/sample", tmp_path / "fixtures/sample")
    for arguments in documented("backfill"):
        assert hlingest(*arguments, cwd=tmp_path).returncode == 0
    [example] = re.findall(r"```python\n(.*?)```", (ROOT / "docs/datasets.md").read_text(), re.S)
    shown = subprocess.check_output([sys.executable, "-c", example], cwd=tmp_path, text=True)
    assert "BTC" in shown and re.search(r"count +[1-9]", shown) and "bid_px" in shown
