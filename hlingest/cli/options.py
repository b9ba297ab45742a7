"""The options that several commands share, and the steps with which commands start."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from hlingest.credentials import read_tokens

if TYPE_CHECKING:
    from hlingest.config import Settings

Config = Annotated[Path | None, typer.Option(metavar="FILE", help="A TOML file of settings.")]
DataDir = Annotated[
    str | None,
    typer.Option(
        metavar="DIR",
        help="The node's data folder; with --docker, the one inside the container.",
        show_default="~/hl/data",
    ),
]
Docker = Annotated[
    str | None, typer.Option(metavar="CONTAINER", help="Read the files through docker exec.")
]
Meta = Annotated[
    Path | None,
    typer.Option(metavar="DIR", help="A folder with meta.json and its kin, for market ids."),
]
InfoUrl = Annotated[
    str | None,
    typer.Option(metavar="URL", help="The node's info server, for snapshots and market ids."),
]
StateDir = Annotated[
    Path | None, typer.Option(metavar="DIR", help="Keep checkpoints here, and go on from them.")
]
Snapshot = Annotated[
    Path | None,
    typer.Option(
        metavar="FILE", help="An L4 snapshot to start from. Without one, books are partial."
    ),
]
SnapshotHeight = Annotated[
    int | None, typer.Option(metavar="HEIGHT", help="The snapshot's height, if the file has none.")
]
Coins = Annotated[
    list[str] | None,
    typer.Option("--coin", metavar="COIN", help="Only this coin. Repeat for more."),
]
Grpc = Annotated[
    str | None,
    typer.Option(
        metavar="HOST:PORT", help="The daemon's gRPC address.", show_default="127.0.0.1:50052"
    ),
]
Http = Annotated[
    str | None,
    typer.Option(
        metavar="HOST:PORT", help="The daemon's HTTP address.", show_default="127.0.0.1:8052"
    ),
]
Engine = Annotated[
    Literal["auto", "native", "python"] | None,
    typer.Option(
        help="The compiled engine, or the Python one.", show_default="auto", case_sensitive=False
    ),
]
TokenFile = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Send this file's first token.")
]
Ca = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="Use TLS, and check the daemon against this certificate."),
]
Cert = Annotated[Path | None, typer.Option(metavar="FILE", help="A client certificate.")]
Key = Annotated[Path | None, typer.Option(metavar="FILE", help="The client certificate's key.")]
Seconds = Annotated[float | None, typer.Option(min=0, help="Stop after this long.")]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]


def set_up(config: Path | None, **flags: object) -> "Settings":
    """Loads and returns the settings, starts logging, and warns of misspelt variables."""
    import structlog

    from hlingest.config import load_settings, misspelt_variables
    from hlingest.logs import configure_logging

    settings = load_settings(config, **flags)
    configure_logging(settings.log_level)
    for complaint in misspelt_variables():
        structlog.get_logger().warning(complaint)
    return settings


def connection(
    settings: "Settings", ca: Path | None, cert: Path | None, key: Path | None
) -> dict[str, Any]:
    """Returns the keyword arguments with which a client connects to the daemon.

    The address, the token and the default for `ca` come from the settings, so the daemon's own
    config file can be used. `cert` and `key` are the client's TLS certificate and its key.
    """
    return {
        "address": str(settings.grpc.to_reach()),
        "token": read_tokens(settings.token_file)[0] if settings.token_file else None,
        "ca": ca or settings.tls_cert,
        "cert": cert,
        "key": key,
    }


def temporary_folder(context: typer.Context) -> Path:
    """Makes a folder that is removed when the command ends."""
    import tempfile

    return Path(context.with_resource(tempfile.TemporaryDirectory(prefix="hlingest-")))
