import gc
import importlib.util
import os

import pytest
from hypothesis import HealthCheck, settings

from hlingest.backend import choose_backend
from hlingest.memory import tune_memory
from hlingest.node.schema import Limits
from tests.support import mainnet
from tests.support.docker import Container
from tests.support.process import Daemon, skip_unless_ci
from tests.support.scenes import scene  # noqa: F401
from tests.support.simulated import Node
from tests.support.upstream import Upstream

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--both-engines", action="store_true", help="also for every test of a process")


def pytest_collection_modifyitems(config, items):
    """Processes are slow to start, so only marked tests of them get the Python engine too."""

    def is_spared(item):
        is_python = (
            getattr(item, "callspec", None) and item.callspec.params.get("engine") == "python"
        )
        in_process = "make_backend" in item.fixturenames
        return is_python and not in_process and not item.get_closest_marker("both_engines")

    if not config.getoption("--both-engines"):
        items[:] = [item for item in items if not is_spared(item)]


def pytest_collection_finish():
    """Tests make millions of short-lived objects, so the collector is set as the daemon sets it."""
    tune_memory()
    gc.freeze()


@pytest.fixture(autouse=True)
def clean_environment(monkeypatch, tmp_path, tmp_path_factory):
    """No setting of the developer's, no proxy, and no way to a real Docker engine."""
    for name in os.environ:
        if (
            name.upper().startswith(("HLINGEST_", "NOTIFY_", "WATCHDOG_"))
            or "proxy" in name.lower()
        ):
            monkeypatch.delenv(name)
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path_factory.getbasetemp() / "state-home"))
    monkeypatch.setenv("DOCKER_HOST", f"unix://{tmp_path}/no-docker.sock")


@pytest.fixture(scope="session")
def native():
    """Asked for by whatever needs the compiled engine."""
    if not importlib.util.find_spec("hlingest.native.core"):
        skip_unless_ci("the compiled engine is not built")


@pytest.fixture(params=["native", "python"])
def engine(request, monkeypatch, clean_environment):
    """Runs a test on both engines, and its hlingest processes too."""
    if request.param == "native":
        request.getfixturevalue("native")
    monkeypatch.setenv("HLINGEST_ENGINE", request.param)
    return request.param


@pytest.fixture
def make_backend(engine):
    return lambda **limits: choose_backend(engine, Limits(**limits))


@pytest.fixture
def backend(make_backend):
    return make_backend()


@pytest.fixture(scope="session")
def capture():
    if not mainnet.ROOT.is_dir():
        skip_unless_ci(f"no real data in {mainnet.ROOT}")
    return mainnet.Capture()


@pytest.fixture
def upstream():
    with Upstream() as server:
        yield server


@pytest.fixture
def container(tmp_path, monkeypatch):
    container = Container(tmp_path / "docker")
    monkeypatch.setenv("PATH", f"{container.folder}{os.pathsep}{os.environ['PATH']}")
    yield container
    container.stop()


@pytest.fixture
def start_daemon(tmp_path, engine):
    daemons = []

    def start(*flags, command=None, **settings):
        daemons.append(Daemon(tmp_path / f"daemon-{len(daemons)}.log", flags, settings, command))
        return daemons[-1].connect()

    yield start
    for daemon in daemons:
        daemon.kill()
        print(daemon.log_path.read_text()[-6000:])
    assert not any("Traceback" in daemon.log_path.read_text() for daemon in daemons)


@pytest.fixture
def node(tmp_path):
    node = Node(tmp_path)
    node.sim.write_meta(tmp_path / "meta")
    node.advance()
    return node


@pytest.fixture
def serve(tmp_path, node, start_daemon):
    """Starts a daemon on that node, and waits until it has caught up."""

    def serve(*flags, **settings):
        usual = {"meta": tmp_path / "meta", "stale_after_s": 100, "heartbeat_s": 0.2}
        daemon = start_daemon(*node.flags, *flags, **usual | settings)
        if "stale_after_s" in settings:  # after a slow start the files would be stale at once
            daemon.wait_for_log("following the node's files")
            node.advance()
        daemon.wait_for_log('"ready"')
        return daemon

    return serve


@pytest.fixture
def daemon(serve):
    return serve()
