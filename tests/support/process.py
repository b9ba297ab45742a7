"""Real hlingest processes."""

import json
import os
import subprocess
import sys
import tempfile
import time
import urllib.error
import urllib.request
from pathlib import Path

import grpc
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc

from hlingest.v1 import orderbook_pb2 as pb
from hlingest.v1.orderbook_pb2_grpc import OrderbookServiceStub
from tests.support.forked import ForkedCommand

COMMAND = [sys.executable, "-m", "hlingest"]
LOOPBACK = {"grpc": "127.0.0.1:0", "http": "127.0.0.1:0"}


def skip_unless_ci(reason):
    (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


def wait_for(condition, timeout=40, longest_pause=0.1):
    """Returns the condition's first true value.

    It asks less often as time passes, since asking takes the processor from what is awaited.
    """
    began = time.monotonic()
    while not (value := condition()):
        waited = time.monotonic() - began
        assert waited < timeout, f"timed out at line {condition.__code__.co_firstlineno}"
        time.sleep(min(0.01 + waited / 5, longest_pause))
    return value


def environment(settings):
    return os.environ | {f"HLINGEST_{name.upper()}": str(value) for name, value in settings.items()}


def start(arguments, settings, command=None, cwd=None, stdout=os.devnull, stderr=os.devnull):
    """Starts hlingest: forked, or from cold if a command is given. Its output goes to files."""
    arguments, env = list(map(str, arguments)), environment(LOOPBACK | settings)
    if command is None:
        return ForkedCommand(arguments, env, cwd, stdout, stderr)
    with Path(stdout).open("w") as out, Path(stderr).open("w") as err:
        return subprocess.Popen([*command, *arguments], stdout=out, stderr=err, cwd=cwd, env=env)


def hlingest(*arguments, cwd=None, command=None, **settings):
    """Runs hlingest to its end, which must not be a traceback."""
    if "--workers" in arguments:  # Dask starts its workers from the main script
        command = COMMAND
    with tempfile.NamedTemporaryFile("r") as out, tempfile.NamedTemporaryFile("r") as err:
        with start(arguments, settings, command, cwd, out.name, err.name) as process:
            try:
                status = process.wait(100)
            finally:
                process.kill()
        done = subprocess.CompletedProcess(arguments, status, out.read(), err.read())
    assert "Traceback" not in done.stderr, done.stderr
    return done


def printed_by(*arguments, until, command=None, **settings):
    """The lines that hlingest prints, up to a SIGTERM once their text meets a condition."""
    with tempfile.NamedTemporaryFile("r") as out, tempfile.NamedTemporaryFile("r") as err:

        def text():
            return Path(out.name).read_text().rpartition("\n")[0]

        with start(arguments, settings, command, None, out.name, err.name) as process:
            try:
                wait_for(lambda: process.poll() is not None or until(text()))
                process.terminate()
                status = process.wait(60)
            finally:
                process.kill()
        complaints = err.read()
        assert status == 0 and until(text()) and "Traceback" not in complaints, complaints
        return text()


def replay_json(*arguments, **settings):
    done = hlingest("replay", *arguments, "--json", **settings)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


class Daemon:
    def __init__(self, log_path, flags, settings, command=None):
        self.log_path = log_path
        self.channel = None
        self.process = start(["run", *flags], settings, command, stderr=log_path)

    def connect(self):
        self.listening = self.wait_for_log("listening")
        self.address = self.listening["grpc"]
        self.channel = grpc.insecure_channel(self.address)
        self.stub = OrderbookServiceStub(self.channel)
        return self

    def logs(self, text=""):
        lines = self.log_path.read_text().split("\n")[:-1]
        return [json.loads(line) for line in lines if line.startswith("{") and text in line]

    def wait_for_log(self, text):
        def found():
            alive = self.process.poll() is None
            logs = self.logs(text)
            assert logs or alive, self.log_path.read_text()
            return logs

        return wait_for(found)[0]

    def status(self):
        return self.stub.GetStatus(pb.GetStatusRequest(), timeout=30)

    def wait_for_status(self, condition):
        try:
            return wait_for(lambda: condition(status := self.status()) and status)
        except AssertionError as error:
            raise AssertionError(str(self.status())[:3000]) from error

    def wait_for_height(self, height):
        return self.wait_for_status(lambda status: status.height == height)

    def book(self, coin, **request):
        return self.stub.GetOrderbook(pb.GetOrderbookRequest(coin=coin, **request), timeout=30)

    def get(self, path, headers=None):
        """An HTTP route's status and body."""
        request = urllib.request.Request(
            f"http://{self.listening['http']}{path}", headers=headers or {}
        )
        try:
            with urllib.request.urlopen(request, timeout=30) as response:
                return response.status, response.read().decode()
        except urllib.error.HTTPError as error:
            return error.code, error.read().decode()

    def is_serving(self):
        answer = health_pb2_grpc.HealthStub(self.channel).Check(health_pb2.HealthCheckRequest())
        return answer.status == answer.SERVING

    def stop(self):
        self.process.terminate()
        return self.process.wait(60)

    def kill(self):
        if self.channel:
            self.channel.close()
        self.process.kill()
        self.process.wait()
