"""Records what a release offers, by running that commit's own code.

Usage: python -m tests.releases.record COMMIT
"""

import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

from tests.releases import interface
from tests.releases.probe_daemon import observe_daemon, observe_streaming
from tests.releases.probe_files import observe_commands, observe_datasets, observe_nautilus
from tests.releases.probe_nats import observe_nats
from tests.releases.program import Program
from tests.releases.records import RELEASED
from tests.releases.scene import ROOT
from tests.support.process import Daemon

PROBES = {
    "daemon": observe_daemon,
    "streaming": observe_streaming,
    "commands": observe_commands,
    "datasets": observe_datasets,
    "nautilus": observe_nautilus,
    "nats": observe_nats,
}


def record(commit):
    """Write the commit's folder in `fixtures/released`, once every probe has succeeded."""
    name = _output("git", "rev-parse", "--verify", f"{commit}^{{commit}}").decode()[:7]
    with tempfile.TemporaryDirectory(prefix="hlingest-release-") as temporary:
        code = Path(temporary, "code")
        code.mkdir()
        _output("tar", "-x", "-C", code, input=_output("git", "archive", name, "hlingest", "proto"))
        # An export has no compiled engine. `-P` keeps the working tree off the import path.
        python = ["env", f"PYTHONPATH={code}", "HLINGEST_ENGINE=python", sys.executable, "-P"]
        origin = _output(*python, "-c", "import hlingest; print(hlingest.__file__)").decode()
        assert origin.startswith(str(code)), f"{origin} was imported, not the release"
        seen = {"interface": json.loads(_output(*python, interface.__file__))}
        proto = (code / "proto/hlingest/v1/orderbook.proto").read_text()
        names = {*_names_in(seen["interface"]), *re.findall(r"\brpc (\w+)\(", proto)}
        for probe, observe in PROBES.items():
            print(f"{name}: {probe}", file=sys.stderr)
            (folder := Path(temporary, probe)).mkdir()
            with ExitStack() as stack:
                program = _program([*python, "-m", "hlingest"], names, folder, stack)
                seen[probe] = observe(program, folder)
        shutil.rmtree(target := RELEASED / name, ignore_errors=True)
        shutil.copytree(code / "proto", target / "proto")
    for probe, sections in seen.items():
        filled = {section: value for section, value in sections.items() if value}
        (target / f"{probe}.json").write_text(_compact(filled) + "\n")
    return target


def _output(*command, **options):
    return subprocess.run(command, cwd=ROOT, stdout=subprocess.PIPE, check=True, **options).stdout


def _names_in(offered):
    names = {*offered["commands"], *offered["settings"]}
    for each in offered["commands"].values():
        names.update(each["options"], each["switches"], *each["choices"].values())
    return names


def _program(command, names, folder, stack):
    def start_daemon(*flags, **settings):
        daemon = Daemon(folder / "daemon.log", flags, settings, command)
        stack.callback(daemon.kill)
        return daemon.connect()

    return Program(start_daemon, command, names.__contains__)


def _compact(value, indent=""):
    """Spell JSON with sorted keys, and a line for each innermost object."""
    if not isinstance(value, dict) or not any(isinstance(v, dict | list) for v in value.values()):
        return json.dumps(value, sort_keys=True)
    inner = indent + " "
    lines = [f"{inner}{json.dumps(key)}: {_compact(value[key], inner)}" for key in sorted(value)]
    return "{\n" + ",\n".join(lines) + f"\n{indent}}}"


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    for variable in list(os.environ):  # the developer's settings would change what is recorded
        if variable.upper().startswith("HLINGEST_") or "proxy" in variable.lower():
            del os.environ[variable]
    try:
        print(record(sys.argv[1]).relative_to(ROOT))
    except subprocess.CalledProcessError as error:
        sys.exit(f"cannot record {sys.argv[1]}: {error}")
