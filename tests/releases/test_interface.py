"""The proto, commands, settings and Python API of every release are still there.

If one of these fails, mend the code and not the record.
"""

import json
import re
import shutil
import subprocess
import sys
import typing
from pathlib import Path

import pytest

from hlingest import HlingestError
from hlingest.client import ClientError, Level, Quality
from hlingest.config import load_settings
from tests.releases import interface
from tests.releases.records import RELEASED, RELEASES, assert_nothing_broken, record_of
from tests.releases.scene import ROOT
from tests.support.process import hlingest

RECORDS = {release: record_of(release, "interface") for release in RELEASES}


def test_both_releases_are_recorded():
    assert set(RELEASES) >= {"b5fae0e", "7845479"}


def test_commands_settings_and_python_names_break_nothing():
    assert_nothing_broken("interface", interface.observe())


def buf_breaking(proto, release):
    buf = Path(sys.executable).with_name("buf")
    released = RELEASED / release / "proto"
    # The released rules, so that loosening today's does not get a break through.
    command = [buf, "breaking", proto, "--against", released, "--config", released / "buf.yaml"]
    return subprocess.run(command, capture_output=True, text=True, cwd=proto, timeout=100)


@pytest.mark.parametrize("release", RELEASES)
def test_the_proto_breaks_nothing(release):
    done = buf_breaking(ROOT / "proto", release)
    assert done.returncode == 0, done.stdout + done.stderr


def test_a_removed_proto_field_is_caught(tmp_path):
    proto = shutil.copytree(ROOT / "proto", tmp_path / "proto")
    file = proto / "hlingest/v1/orderbook.proto"
    file.write_text(re.sub(r"\bstring coin = 1;", "", file.read_text(), count=1))
    done = buf_breaking(proto, "b5fae0e")
    assert done.returncode != 0 and re.search(r'"coin".* deleted', done.stdout), done.stderr


@pytest.mark.parametrize("command", sorted({c for r in RECORDS.values() for c in r["commands"]}))
def test_a_command_takes_its_flags(command):
    """Flags are parsed before --help is obeyed, so one that the help hides still passes."""
    flags = set()
    for record in RECORDS.values():
        if released := record["commands"].get(command):
            flags.update([f"{flag}=1" for flag in released["options"]], released["switches"])
    done = hlingest(command, *sorted(flags), "--help")
    assert done.returncode == 0, done.stderr


def test_the_version_flag():
    version = re.fullmatch(r"hlingest (\d\S*)\n", hlingest("--version").stdout)[1]
    assert version != "0.1.0"  # two releases had that one, so it tells no Dask worker apart


@pytest.mark.parametrize("release", RELEASES)
def test_every_setting_is_read_from_a_file_and_from_a_variable(tmp_path, monkeypatch, release):
    released, config = RECORDS[release]["settings"], tmp_path / "config.toml"
    config.write_text("".join(f"{name} = {json.dumps(each)}\n" for name, each in released.items()))
    from_file = load_settings(config)
    assert from_file.model_fields_set >= released.keys()
    monkeypatch.setenv("HLINGEST_CONFIG", str(config))
    assert load_settings() == from_file
    monkeypatch.delenv("HLINGEST_CONFIG")
    for name, value in released.items():
        text = ",".join(value) if isinstance(value, list) else str(value)
        monkeypatch.setenv(f"HLINGEST_{name.upper()}", text)
    from_variables = load_settings()
    assert from_variables.model_fields_set >= released.keys()
    assert from_variables == from_file


def test_settings_keep_their_choices_and_the_daemon_its_addresses():
    for record in RECORDS.values():
        for name, choices in record["setting_choices"].items():
            for choice in choices:
                load_settings(**{name: choice})
    settings = load_settings()
    assert (str(settings.grpc), str(settings.http)) == ("127.0.0.1:50052", "127.0.0.1:8052")


def test_the_python_types_keep_their_nature():
    assert issubclass(ClientError, HlingestError) and issubclass(HlingestError, Exception)
    assert tuple(Level(px=1, sz=2, n=3)) == (1, 2, 3)  # a fourth field would break unpacking
    assert set(typing.get_args(Quality)) >= {"exact", "approximate", "partial", "damaged"}
