from enum import Enum
from typing import Literal, get_args, get_origin, get_type_hints

import pytest
import typer

from hlingest.cli.app import app
from hlingest.config import Settings, load_settings, misspelt_variables
from hlingest.errors import UsageError

TEXT = 'data_dir = "file"\ndocker = "file"\ninfo_url = "http://file"\nallowed_coins = ["BTC"]\n'


def test_flags_then_variables_then_the_file(tmp_path, monkeypatch):
    (tmp_path / "c.toml").write_text(TEXT)
    monkeypatch.setenv("HLINGEST_DATA_DIR", "variable")
    monkeypatch.setenv("HLINGEST_DOCKER", "variable")
    settings = load_settings(tmp_path / "c.toml", data_dir="flag", docker=None)
    assert (settings.data_dir, settings.docker, settings.info_url) == (
        "flag",
        "variable",
        "http://file",
    )
    assert str(settings.grpc) == "127.0.0.1:50052"


@pytest.mark.parametrize("value", ["BTC, PURR/USDC", '["BTC", "PURR/USDC"]'])
def test_a_list_in_a_variable(monkeypatch, value):
    monkeypatch.setenv("HLINGEST_ALLOWED_COINS", value)
    assert load_settings().limits.allowed_coins == {"BTC", "PURR/USDC"}


@pytest.mark.parametrize("copy", ["\ufeff" + TEXT, TEXT.replace("\n", "\r\n\r\n"), TEXT.rstrip()])
def test_copies_read_like_clean_files(tmp_path, copy):
    (tmp_path / "c.toml").write_bytes(copy.encode())
    assert load_settings(tmp_path / "c.toml").allowed_coins == {"BTC"}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"max_prize = 1", "max_prize is no setting; did you mean max_price"),
        (b"max_price = 'dear'", "c.toml: max_price = 'dear'"),
        (b"max_price = ", "not valid TOML"),
        (TEXT.encode("utf-16"), "UTF-16"),
        ("\n# é".encode("cp1252"), "line 2: not UTF-8"),
    ],
)
def test_bad_files_are_explained(tmp_path, content, message):
    (tmp_path / "c.toml").write_bytes(content)
    with pytest.raises(UsageError, match=message):
        load_settings(tmp_path / "c.toml")


def test_a_misspelt_variable_is_noticed(monkeypatch):
    monkeypatch.setenv("HLINGEST_DATADIR", "x")
    assert misspelt_variables() == [
        "HLINGEST_DATADIR is no setting; did you mean HLINGEST_DATA_DIR?"
    ]


def words_in(annotation):
    """The words among which a type chooses, however it is wrapped."""
    if get_origin(annotation) is Literal:
        return [each for each in get_args(annotation) if isinstance(each, str)]
    if isinstance(annotation, type) and issubclass(annotation, Enum):
        return [each.value for each in annotation]
    return [word for each in get_args(annotation) for word in words_in(each)]


def test_every_setting_that_is_a_choice_takes_any_letter_case(tmp_path, monkeypatch):
    fields = Settings.model_fields
    choices = [(name, word) for name in fields for word in words_in(fields[name].annotation)]
    assert {"log_level", "layout", "disabled_checks"} <= {name for name, _ in choices}
    for name, word in choices:
        is_list = get_origin(fields[name].annotation) in (frozenset, tuple, list)
        written = [word.title()] if is_list else word.title()
        (tmp_path / "c.toml").write_text(f"{name} = {written!r}")
        with monkeypatch.context() as patch:
            patch.setenv(f"HLINGEST_{name.upper()}", word.upper())
            from_variable = load_settings()
        for settings in (from_variable, load_settings(tmp_path / "c.toml")):
            value = getattr(settings, name)
            assert (list(value) if is_list else [value]) == [word]


def test_every_flag_that_is_a_choice_takes_any_letter_case():
    tried = set()
    for info in app.registered_commands:
        command = typer.main.get_command(app).commands[info.callback.__name__]
        hints = get_type_hints(info.callback)
        for flag in command.params:
            for word in words_in(hints[flag.name]):
                tried.add(flag.name)
                context = command.make_context(
                    command.name, [flag.opts[0], word.upper()], resilient_parsing=True
                )
                assert context.params[flag.name] == word, (command.name, flag.name)
    assert {"engine", "format", "layout", "profile"} <= tried
