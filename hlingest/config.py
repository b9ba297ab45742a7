"""Defines the settings and loads them from flags, `HLINGEST_*` variables and a TOML file.

A flag outranks a variable, and a variable outranks the file.
"""

import difflib
import os
import tomllib
from dataclasses import fields
from decimal import Decimal
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple
from urllib.parse import urlsplit

import orjson
from pydantic import AfterValidator, BaseModel, BeforeValidator, Field, ValidationError
from pydantic_settings import BaseSettings, NoDecode, SettingsConfigDict, SettingsError

from hlingest.engine.breaker import BreakerRule
from hlingest.errors import UsageError, printable
from hlingest.files import expand_home
from hlingest.node.checks import Check
from hlingest.node.encoding import foreign_encoding
from hlingest.node.paths import Layout
from hlingest.node.schema import Limits

_PREFIX = "HLINGEST_"
_MAX_CONFIG_BYTES = 1 << 20
_ANY_CASE = BeforeValidator(lambda word: word.lower() if isinstance(word, str) else word)


class Address(NamedTuple):
    """A host and a TCP port, to listen on or to connect to."""

    host: str
    port: int

    def to_reach(self) -> "Address":
        """Returns the address at which a client on this host reaches a server listening here.

        A wildcard host such as 0.0.0.0 becomes the loopback address.
        """
        return self._replace(host={"0.0.0.0": "127.0.0.1", "::": "::1"}.get(self.host, self.host))

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


def _address(value: object) -> Address:
    host, _, port = str(value).strip().rpartition(":")
    if not (host and port.isascii() and port.isdigit() and int(port) < 65536):
        raise ValueError("should be HOST:PORT, such as 127.0.0.1:50052")
    return Address(host.strip("[]"), int(port))


def _address_or_none(value: object) -> Address | None:
    return None if value is None else _address(value)


def _names(value: object) -> object:
    """Parses a list of names from text that is a JSON list or is separated by commas.

    A value that is not text is returned unchanged.
    """
    if not isinstance(value, str):
        return value
    if value.lstrip().startswith("["):
        return orjson.loads(value)
    return [name.strip() for name in value.split(",") if name.strip()]


def _url(value: str) -> str:
    parts = urlsplit(value)
    if parts.scheme not in ("http", "https") or not parts.hostname or parts.port == 0:
        raise ValueError("should be a URL, such as http://127.0.0.1:3001")
    return value


Listener = Annotated[Address, NoDecode, BeforeValidator(_address)]
Names = Annotated[frozenset[str], NoDecode, BeforeValidator(_names)]
UserPath = Annotated[Path, AfterValidator(expand_home)]
Seconds = Annotated[float, Field(gt=0, le=10**7)]
Count = Annotated[int, Field(gt=0, lt=1 << 62)]


class SnapshotSettings(BaseModel):
    """Settings that name the snapshot from which the books start."""

    snapshot: UserPath | None = None
    snapshot_height: Annotated[int, Field(ge=0, lt=1 << 63)] | None = None


class FollowSettings(BaseModel):
    """Settings for finding and following a running node's files."""

    data_dir: str | None = None
    docker: Annotated[str, Field(pattern=r"^[a-zA-Z0-9][a-zA-Z0-9_.-]*$")] | None = None
    layout: Annotated[Layout | None, _ANY_CASE] = None
    statuses_only: bool = False
    rollover_grace_s: Seconds = 1


class ResyncSettings(BaseModel):
    """Settings for rebuilding and auditing the books with fresh snapshots from the node."""

    resync_dir: str | None = None
    node_resync_dir: str | None = None
    resync_min_interval_s: Seconds = 5
    resync_max_interval_s: Seconds = 600
    resync_timeout_s: Seconds = 120
    audit_interval_s: Seconds | None = None


class HealthSettings(BaseModel):
    """Settings for when the books count as stale, and when the circuit breaker trips."""

    stale_after_s: Seconds = 5
    max_lag_s: Seconds | None = None
    breaker_min_errors: Count = BreakerRule.min_errors
    breaker_error_ratio: Annotated[float, Field(gt=0, le=1)] = BreakerRule.error_ratio
    breaker_window_s: Seconds = BreakerRule.window_s
    breaker_cooldown_s: Seconds = BreakerRule.cooldown_s
    breaker_probe_s: Seconds = BreakerRule.probe_s
    error_ring_size: Annotated[int, Field(gt=0, le=1000)] = 100

    @property
    def breaker_rule(self) -> BreakerRule:
        names = (each.name for each in fields(BreakerRule))
        return BreakerRule(**{name: getattr(self, f"breaker_{name}") for name in names})


class DeliverySettings(BaseModel):
    """Settings for sending messages to subscribers: batching, buffers and limits."""

    heartbeat_s: Seconds = 1
    flush_interval_ms: Annotated[int, Field(ge=0, le=60_000)] = 0
    batch_size: Annotated[int, Field(gt=0, le=2000)] = 250
    subscriber_buffer_bytes: Count = 16 << 20
    max_subscribers: Annotated[int, Field(gt=0, le=10**6)] = 1000
    history_bytes: Count = 16 << 20
    resume_window_s: Seconds = 60
    early_websocket: bool = False
    websocket_compression: bool = False
    twap_slices_in_fills: bool = True
    max_replays: Annotated[int, Field(gt=0, le=100)] = 4
    # Released, and so still accepted, although the history index has no use for it.
    candle_bytes: Count = 64 << 20
    search_bytes: Count = 2 << 30


class ForwardSettings(BaseModel):
    """Settings for passing `/info` requests on to the node or to the public API (upstream)."""

    info_url: Annotated[str, AfterValidator(_url)] | None = None
    node_requests_per_s: Annotated[int, Field(ge=0, le=10**5)] = 20
    upstream_url: Annotated[str, AfterValidator(_url)] | None = None
    upstream_weight_per_minute: Annotated[int, Field(ge=100, le=10**6)] = 1000


class PublishSettings(BaseModel):
    """Settings of `hlingest publish`: the NATS connection, JetStream's storage and the buffer."""

    nats: str | None = None
    nats_credentials: UserPath | None = None
    nats_ca: UserPath | None = None
    nats_cert: UserPath | None = None
    nats_key: UserPath | None = None
    nats_replicas: Annotated[int, Field(ge=1, le=5)] = 1
    nats_max_age_s: Annotated[float, Field(ge=1, le=10**9)] = 6 * 3600
    nats_max_bytes: Count | None = None
    nats_duplicate_window_s: Annotated[float, Field(ge=1, le=3600)] = 120
    nats_snapshot_blocks: Annotated[int, Field(ge=10, le=10**7)] = 4000
    publish_buffer_bytes: Count = 256 << 20
    publish_metrics: Annotated[Address | None, NoDecode, BeforeValidator(_address_or_none)] = None


class AccessSettings(BaseModel):
    """Settings for where the daemon listens and who may connect."""

    grpc: Listener = "127.0.0.1:50052"  # type: ignore[assignment]  # defaults are validated too
    http: Listener = "127.0.0.1:8052"  # type: ignore[assignment]
    max_connections: Annotated[int, Field(gt=0, le=10**6)] = 1000
    tls_cert: UserPath | None = None
    tls_key: UserPath | None = None
    tls_client_ca: UserPath | None = None
    token_file: UserPath | None = None
    allow_unauthenticated: bool = False
    allowed_origins: Names = frozenset()


class Settings(
    SnapshotSettings,
    FollowSettings,
    ResyncSettings,
    HealthSettings,
    DeliverySettings,
    ForwardSettings,
    PublishSettings,
    AccessSettings,
    BaseSettings,
):
    """All of hlingest's settings, each described in docs/configuration.md.

    The settings are grouped in the base classes, so that other code can ask for just one group.
    """

    model_config = SettingsConfigDict(env_prefix=_PREFIX, env_ignore_empty=True, frozen=True)

    engine: Annotated[Literal["auto", "native", "python"], _ANY_CASE] = "auto"
    meta: UserPath | None = None
    markets_refresh_s: Seconds = 60
    state_dir: UserPath | None = None
    index_bytes: Count = 32 << 30
    checkpoint_interval_s: Seconds = 60
    snapshot_dir: UserPath | None = None
    archive_to: str | None = None
    keep_hours: Annotated[float, Field(ge=0, le=10**6)] = 3

    # The upper bounds are what the compiled tables can hold.
    max_price: Annotated[Decimal, Field(gt=0, le=9 * 10**10)] = Limits.max_price
    max_size: Annotated[Decimal, Field(gt=0, le=10**20)] = Limits.max_size
    max_coin_length: Annotated[int, Field(gt=0, le=1024)] = Limits.max_coin_length
    allowed_coins: Names = frozenset()
    max_markets: Annotated[int, Field(gt=0, le=10**6)] = Limits.max_markets
    max_line_bytes: Count = Limits.max_line_bytes
    max_snapshot_bytes: Count = Limits.max_snapshot_bytes
    max_streaming_skip: Count = Limits.max_streaming_skip
    disabled_checks: Annotated[
        frozenset[Annotated[Check, _ANY_CASE]], NoDecode, BeforeValidator(_names)
    ] = frozenset()

    depth: Annotated[int, Field(gt=0, le=10**6)] = 20
    depth_interval_s: Seconds = 10
    orders_interval_s: Seconds = 600
    work_dir: UserPath | None = None
    segment_bytes: Count = 16 << 30

    log_level: Annotated[Literal["debug", "info", "warning", "error"], _ANY_CASE] = "info"
    stats_interval_s: Seconds = 60

    @property
    def limits(self) -> Limits:
        return Limits(**{each.name: getattr(self, each.name) for each in fields(Limits)})


def load_settings(config: Path | None = None, **flags: object) -> Settings:
    """Returns the validated settings from the flags, the environment and the config file.

    A flag that is None or an empty list counts as not given. A bad value raises a `UsageError` that
    says where the value came from.
    """
    if config is None and os.environ.get(f"{_PREFIX}CONFIG"):
        config = Path(os.environ[f"{_PREFIX}CONFIG"])
    given: dict[str, Any] = {
        name: value for name, value in flags.items() if value is not None and value != []
    }
    variables = _variables()
    stored = _read_toml(config) if config else {}
    try:
        # Arguments outrank variables, so the file must not pass what a variable sets.
        from_file = {key: stored[key] for key in stored.keys() - variables.keys()}
        return Settings(**from_file | given)
    except SettingsError as error:
        raise UsageError(str(error)) from error
    except ValidationError as error:
        complaint = error.errors()[0]
        name = str(complaint["loc"][0])
        if name in given:
            source = "--" + name.replace("_", "-")
        else:
            source = variables.get(name) or f"{config}: {name}"
        message = complaint["msg"].removeprefix("Value error, ").removeprefix("Input ")
        raise UsageError(f"{source} = {printable(repr(complaint['input']))}: {message}") from error


def misspelt_variables() -> list[str]:
    """Returns a warning for each `HLINGEST_*` environment variable that names no setting."""
    known = {*Settings.model_fields, "config"}
    return [
        f"{variable} is no setting{_suggestion(name, _PREFIX)}"
        for name, variable in _variables().items()
        if name not in known
    ]


def _variables() -> dict[str, str]:
    """Maps the setting name in each non-empty `HLINGEST_*` variable to the variable's full name."""
    ours = (
        name for name, value in os.environ.items() if value and name.upper().startswith(_PREFIX)
    )
    return {name[len(_PREFIX) :].lower(): name for name in ours}


def _read_toml(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            data = file.read(_MAX_CONFIG_BYTES + 1)
        if len(data) > _MAX_CONFIG_BYTES:
            raise UsageError(f"{path}: a config file is at most 1 MiB")
        if cause := foreign_encoding(data):
            raise UsageError(f"{path}: {cause}")
        stored = tomllib.loads(data.decode("utf-8-sig"))
    except OSError as error:
        raise UsageError(f"cannot read {path}: {error.strerror}") from error
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise UsageError(f"{path}, line {line}: not UTF-8; convert the file to UTF-8") from error
    except (ValueError, RecursionError) as error:
        raise UsageError(f"{path} is not valid TOML: {error}") from error
    for key in stored:
        if key not in Settings.model_fields:
            raise UsageError(f"{path}: {printable(key)} is no setting{_suggestion(key)}")
    return stored


def _suggestion(name: str, prefix: str = "") -> str:
    """Returns a "did you mean" hint with the closest setting's name, or "" if none is close."""
    close = difflib.get_close_matches(name.lower(), Settings.model_fields, n=1)
    if not close:
        return ""
    suggested = prefix + close[0].upper() if prefix else close[0]
    return f"; did you mean {suggested}?"
