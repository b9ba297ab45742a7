"""The `hlingest status` command, which prints a running daemon's health and counters."""

from typing import TYPE_CHECKING, Any

from hlingest.cli import options
from hlingest.errors import printable

if TYPE_CHECKING:
    from google.protobuf.message import Message

_SHOWN_ERRORS = 10


def status(
    grpc: options.Grpc = None,
    as_json: options.Json = False,
    config: options.Config = None,
    token_file: options.TokenFile = None,
    ca: options.Ca = None,
    cert: options.Cert = None,
    key: options.Key = None,
) -> None:
    """Show a running daemon's counters, circuit breaker and latest errors."""
    from hlingest.cli.display.terminal import out, print_fields, print_json
    from hlingest.node.problems import Problem
    from hlingest.node.times import format_time

    settings = options.set_up(config, grpc=grpc, token_file=token_file)
    fields = _ask(options.connection(settings, ca, cert, key))
    if as_json:
        print_json(fields)
        return
    errors, counters, books = (
        fields.pop(name) for name in ("errors", "counters", "books_by_quality")
    )
    if fields.pop("stops_unknown"):
        fields["stops"] = "unknown"
    fields["streams"] = ", ".join(fields["streams"])
    fields["stalled_streams"] = ", ".join(fields["stalled_streams"]) or "none"
    fields["books"] = ", ".join(f"{count} {name}" for name, count in books.items() if count) or 0
    print_fields(fields | dict(sorted(counters.items())))
    if errors:
        out.print(f"\nLatest errors ({len(errors)} are kept; --json shows all):")
    for error in errors[-_SHOWN_ERRORS:]:
        when = format_time(error.pop("time_ns"))[:19]
        out.print(printable(f"{when} {Problem(**error)}", 1000), soft_wrap=True)


def _ask(connection: dict[str, Any]) -> dict[str, Any]:
    """Asks the daemon for its status over gRPC, and returns the answer as plain Python values."""
    from hlingest.client._connection import Connection
    from hlingest.v1 import orderbook_pb2 as pb

    answer = Connection(**connection)._ask("GetStatus", pb.GetStatusRequest(), pb.GetStatusResponse)
    return _plain(answer) | {
        "streams": list(answer.streams),
        "stalled_streams": list(answer.stalled_streams),
        "quality": pb.Quality.Name(answer.quality).removeprefix("QUALITY_").lower(),
        "breaker": pb.BreakerState.Name(answer.breaker).removeprefix("BREAKER_STATE_").lower(),
        "books_by_quality": dict(answer.books_by_quality),
        "counters": dict(answer.counters),
        "errors": [_plain(error) for error in answer.errors],
    }


def _plain(message: "Message") -> dict[str, Any]:
    """Returns a protobuf message's top-level fields as a dict, even those at their defaults."""
    return {field.name: getattr(message, field.name) for field in message.DESCRIPTOR.fields}
