"""Runs `hlingest` in a real process, forked from one that has done the slow imports.

A cold start costs ten times as much. The fork is a server's, and not the test's own, because a
process that has used gRPC or threads cannot safely fork.
"""

import contextlib
import multiprocessing
import os
import signal
import subprocess
import sys
from pathlib import Path

_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(["tests.support.preloaded", __name__])


class ForkedCommand:
    """A running command, with the methods of `subprocess.Popen` that tests use.

    `stdout` and `stderr` are paths.
    """

    def __init__(self, arguments, env, cwd=None, stdout=os.devnull, stderr=os.devnull):
        self.args = list(map(str, arguments))
        for path in (stdout, stderr):
            Path(path).write_bytes(b"")
        self._process = _CONTEXT.Process(
            target=_main, args=(self.args, dict(env), cwd or Path.cwd(), stdout, stderr)
        )
        self._process.start()
        self.pid = self._process.pid

    def __enter__(self):
        return self

    def __exit__(self, *error):
        self.kill()
        self.wait()

    def poll(self):
        return self._process.exitcode

    def wait(self, timeout=None):
        self._process.join(timeout)
        if self.poll() is None:
            raise subprocess.TimeoutExpired(self.args, timeout)
        return self.poll()

    def send_signal(self, number):
        if self.poll() is None:
            with contextlib.suppress(ProcessLookupError):
                os.kill(self.pid, number)

    def terminate(self):
        self.send_signal(signal.SIGTERM)

    def kill(self):
        self.send_signal(signal.SIGKILL)


def _main(arguments, env, cwd, stdout, stderr):
    os.chdir(cwd)
    os.environ.clear()
    os.environ.update(env)
    for descriptor, path in ((1, stdout), (2, stderr)):
        os.dup2(os.open(path, os.O_WRONLY), descriptor)
    sys.argv = sys.orig_argv = ["hlingest", *arguments]

    from hlingest.cli import main

    main()
