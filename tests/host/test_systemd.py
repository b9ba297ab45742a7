"""The shipped units under a real systemd. A container would need privileges, hence QEMU."""

import os
import re
import shutil
import subprocess
from pathlib import Path

from tests.support.process import skip_unless_ci

BOOT = (
    "root=/dev/nvme0n1 rw rootwait console=ttyS0 quiet systemd.firstboot=off "
    "systemd.default_timeout_start_sec=400"  # without KVM, Python is slow to start
    " mitigations=off norandmaps"  # both would make QEMU translate the same code again and again
)
UNIT = (
    "[Unit]\nWants=multi-user.target\nAfter=dbus.service\n[Service]\nExecStart=/bin/sh /guest.sh\n"
)


def test_the_installed_service(tmp_path, docker):
    if not all(map(shutil.which, ["qemu-system-x86_64", "mkfs.ext4"])) or os.getuid():
        skip_unless_ci("this needs qemu-system-x86_64, mkfs.ext4 and root")
    image, root, disk = docker.require("hlingest-test/guest"), tmp_path / "root", tmp_path / "disk"
    container = docker("create", "--label", docker.label, image, "true")
    root.mkdir(0o755)
    export = 'docker export "$0" | tar -x --numeric-owner --exclude=.dockerenv -C "$1"'
    subprocess.run(["sh", "-c", export, container, root], check=True)
    (root / "etc/systemd/system/test.service").write_text(UNIT)
    shutil.copy(script := Path(__file__).with_name("guest.sh"), root)
    shutil.copy(root / "vmlinuz", tmp_path)
    subprocess.run(["mkfs.ext4", "-q", "-d", root, disk, "3G"], check=True)
    shutil.rmtree(root)
    subprocess.run(
        [
            *("qemu-system-x86_64", "-cpu", "Nehalem", "-smp", "1", "-m", "2G", "-no-reboot"),
            *("-nic", "none", "-display", "none", "-kernel", "vmlinuz"),
            *("-append", f"{BOOT} systemd.unit=test.service"),
            *("-drive", "file=disk,format=raw,if=none,id=root,cache=unsafe"),
            *("-device", "nvme,drive=root,serial=root"),
            *("-serial", "file:console", "-serial", "file:report"),
        ],
        cwd=tmp_path,
        check=True,
        timeout=1400,
    )
    disk.unlink()
    report = (tmp_path / "report").read_text()
    print((tmp_path / "console").read_text(errors="replace")[-2000:], report)
    assert re.findall("step: (.*)", report) == re.findall('"step: (.*)"', script.read_text())
