"""Today's messages, answers, JSON output and tables have all the keys and types of every release.

Each test observes today's code once, and compares that with all releases. It also fails if today's
code offers something that the probe does not observe, since the next record would lack it.
"""

import pytest

from hlingest.backfill.formats.schemas import SCHEMAS
from hlingest.serve.api.choice import OWN_CHANNELS
from hlingest.serve.api.forward import NODE_TYPES
from hlingest.serve.api.info import OWN_REQUESTS
from tests.releases import interface
from tests.releases.probe_daemon import observe_daemon, observe_streaming
from tests.releases.probe_files import LIGHT_FORMATS, observe_commands, observe_datasets
from tests.releases.program import Program
from tests.releases.records import assert_nothing_broken


def types_in(names):
    return {name.split()[0].rstrip(",") for name in names}


@pytest.mark.both_engines
def test_a_daemon_keeps_its_routes_messages_answers_metrics_and_status(tmp_path, start_daemon):
    seen = observe_daemon(Program(start_daemon), tmp_path)
    assert_nothing_broken("daemon", seen)
    live = types_in(name for name in seen["websocket"] if ", live" in name)
    assert live == OWN_CHANNELS.keys(), "extend SUBSCRIPTIONS, and the scene if need be"
    assert types_in(seen["info"]) == OWN_REQUESTS, "extend REQUESTS"
    assert "waitingForTrigger" in str(seen["websocket"]["twapStates, live on twapStates"])


def test_a_daemon_keeps_early_books_watch_lines_and_what_it_passes_on(tmp_path, start_daemon):
    seen = observe_streaming(Program(start_daemon), tmp_path)
    assert_nothing_broken("streaming", seen)
    assert seen["sources"].keys() >= NODE_TYPES - OWN_REQUESTS, "extend PASSED_ON"


def test_replay_doctor_and_archive_keep_their_json(tmp_path):
    assert_nothing_broken("commands", observe_commands(Program(), tmp_path))


def test_backfill_keeps_its_json_manifests_and_columns(tmp_path):
    seen = observe_datasets(Program(), tmp_path)
    assert_nothing_broken("datasets", seen)
    tables = {name.split()[1] for name in seen["tables"] if name.startswith("parquet ")}
    assert tables == SCHEMAS.keys(), "add events to the scene that give every table a row"


def test_the_probes_know_every_command_and_format():
    commands = interface.observe()["commands"]
    with_json = {name for name, each in commands.items() if "--json" in each["switches"]}
    assert with_json == {"archive", "backfill", "book", "doctor", "replay", "status"}
    # Of these, `demo`, `plot` and `simulate` print nothing that is meant for a program.
    assert commands.keys() - with_json == {"run", "publish", "watch", "demo", "plot", "simulate"}
    assert set(commands["backfill"]["choices"]["--format"]) == {*LIGHT_FORMATS, "nautilus"}
