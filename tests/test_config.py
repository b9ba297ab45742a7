import pytest

from hlingest.config import load_settings, misspelt_variables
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
