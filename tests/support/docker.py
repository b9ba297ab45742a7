"""A stand-in for the docker command, which runs the real commands on this machine."""

import contextlib

import psutil

# Like docker's, its commands run in a session of their own and outlive a killed client.
_SCRIPT = """#!/bin/sh
here=${0%/*}
printf '%s\\n' "$*" >> "$here/calls"
[ -e "$here/refusal" ] && { cat "$here/refusal" >&2; exit 1; }
name=$(cat "$here/name")
[ "$1" = ps ] && { echo "c0ffee $name"; exit; }
[ "$1 $2" = "exec -i" ] || exit 125
[ "$3" = "$name" ] || [ "$3" = c0ffee ] || {
    echo "Error response from daemon: No such container: $3" >&2; exit 1; }
shift 3
IN_CONTAINER=$here exec setsid --fork --wait "$@"
"""


class Container:
    def __init__(self, folder):
        self.folder = folder
        folder.mkdir()
        (folder / "docker").write_text(_SCRIPT)
        (folder / "docker").chmod(0o755)
        self.rename("node")

    def rename(self, name):
        (self.folder / "name").write_text(name)

    def calls(self):
        return (self.folder / "calls").read_text()

    def refuse(self, message):
        (self.folder / "refusal").write_text(message)

    def processes(self):
        """Those that this stand-in started."""
        found = []
        for process in psutil.process_iter():
            with contextlib.suppress(psutil.Error):
                if process.environ().get("IN_CONTAINER") == str(self.folder):
                    found.append(process)
        return found

    def command_lines(self):
        words = []
        for process in self.processes():
            with contextlib.suppress(psutil.Error):
                words += process.cmdline()
        return " ".join(words)

    def stop(self):
        self.refuse("Error response from daemon: container c0ffee is not running")
        for process in self.processes():
            with contextlib.suppress(psutil.Error):
                process.kill()

    def start(self):
        (self.folder / "refusal").unlink()
