"""Tests against a real Docker engine. All that they make is labelled, and removed again."""

import os
import secrets
import shutil
import subprocess

import pytest

from tests.support.process import skip_unless_ci

DOCKER_HOST = os.environ.get("DOCKER_HOST")


class Engine:
    def __init__(self):
        self.prefix = f"hlingest-test-{secrets.token_hex(4)}"
        self.label = f"hlingest-test={self.prefix}"

    def __call__(self, *arguments):
        done = subprocess.run(["docker", *map(str, arguments)], capture_output=True, text=True)
        assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
        return done.stdout.strip()

    def create(self, kind, name, *options):
        self(kind, "create", "--label", self.label, *options, f"{self.prefix}-{name}")
        return f"{self.prefix}-{name}"

    def start(self, name, *arguments):
        self(
            "run", "--detach", "--label", self.label, "--name", f"{self.prefix}-{name}", *arguments
        )
        return f"{self.prefix}-{name}"

    def log_of(self, name):
        return subprocess.run(["docker", "logs", name], capture_output=True, text=True).stderr

    def require(self, image):
        if subprocess.run(["docker", "image", "inspect", image], capture_output=True).returncode:
            skip_unless_ci(f"there is no image {image}; `make images` builds it")
        return image

    def remove_labelled(self, label):
        for kind, every, force in (
            ("container", ["-a"], ["-fv"]),
            ("volume", [], []),
            ("network", [], []),
        ):
            if found := self(kind, "ls", "-q", *every, "--filter", f"label={label}").split():
                self(kind, "rm", *force, *found)


@pytest.fixture
def docker(monkeypatch, clean_environment):
    monkeypatch.delenv("DOCKER_HOST")
    if DOCKER_HOST:
        monkeypatch.setenv("DOCKER_HOST", DOCKER_HOST)
    if (
        not shutil.which("docker")
        or subprocess.run(["docker", "info"], capture_output=True).returncode
    ):
        skip_unless_ci("there is no Docker engine")
    engine = Engine()
    yield engine
    engine.remove_labelled(engine.label)
