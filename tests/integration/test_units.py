"""The shipped unit, as systemd's own checker sees it."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support.process import skip_unless_ci

ROOT = Path(__file__).parents[2]
SYSTEMD = ROOT / "systemd"


@pytest.mark.parametrize("drop_in", [None, "docker.conf"])
def test_the_unit_verifies_and_is_hardened(tmp_path, drop_in):
    if not shutil.which("systemd-analyze"):
        skip_unless_ci("systemd-analyze is not installed")
    unit = tmp_path / "hlingest.service"
    text = (SYSTEMD / unit.name).read_text()
    (tmp_path / "hlingest").symlink_to(sys.executable)  # the checker wants a program there
    unit.write_text(text.replace("/opt/hlingest/bin", str(tmp_path)))
    if drop_in:
        (tmp_path / "hlingest.service.d").mkdir()
        shutil.copy(SYSTEMD / drop_in, tmp_path / "hlingest.service.d")
    verified = subprocess.run(["systemd-analyze", "verify", unit], capture_output=True, text=True)
    assert verified.returncode == 0 and "hlingest" not in verified.stderr, verified.stderr
    rated = subprocess.check_output(
        ["systemd-analyze", "security", "--offline=true", unit], text=True
    )
    assert float(re.search(r"exposure level for \S+ ([\d.]+)", rated)[1]) <= 2.0
