from typing import Any

import orjson

from hlingest.cli import options
from hlingest.cli.terminal import out, print_fields
from hlingest.errors import HlingestError, printable
from hlingest.node.problems import Problem
from hlingest.node.times import spell_time

_TIMEOUT_S = 5
_SHOWN_ERRORS = 10


def status(
    grpc: options.Grpc = None, as_json: options.Json = False, config: options.Config = None
) -> None:
    """Show a running daemon's counters, circuit breaker and latest errors."""
    fields = _ask(str(options.set_up(config, grpc=grpc).grpc))
    if as_json:
        print(orjson.dumps(fields).decode())
        return
    errors, counters, books = (
        fields.pop(name) for name in ("errors", "counters", "books_by_quality")
    )
    fields["streams"] = ", ".join(fields["streams"])
    fields["books"] = ", ".join(f"{count} {name}" for name, count in books.items() if count) or 0
    print_fields(fields | dict(sorted(counters.items())))
    if errors:
        out.print(f"\nLatest errors ({len(errors)} are kept; --json shows all):")
    for error in errors[-_SHOWN_ERRORS:]:
        when = spell_time(error.pop("time_ns"))[:19]
        out.print(printable(f"{when} {Problem(**error)}", 1000), soft_wrap=True)


def _ask(address: str) -> dict[str, Any]:
    import grpc

    from hlingest.v1 import orderbook_pb2 as pb
    from hlingest.v1.orderbook_pb2_grpc import OrderbookServiceStub

    with grpc.insecure_channel(address, options=[("grpc.enable_http_proxy", 0)]) as channel:
        try:
            stub = OrderbookServiceStub(channel)  # type: ignore[no-untyped-call]
            answer = stub.GetStatus(pb.GetStatusRequest(), timeout=_TIMEOUT_S)
        except grpc.RpcError as error:
            raise HlingestError(f"no answer from {address}: is `hlingest run` running?") from error
    return _plain(answer) | {
        "streams": list(answer.streams),
        "quality": pb.Quality.Name(answer.quality).removeprefix("QUALITY_").lower(),
        "breaker": pb.BreakerState.Name(answer.breaker).removeprefix("BREAKER_STATE_").lower(),
        "books_by_quality": dict(answer.books_by_quality),
        "counters": dict(answer.counters),
        "errors": [_plain(error) for error in answer.errors],
    }


def _plain(message: Any) -> dict[str, Any]:
    return {field.name: getattr(message, field.name) for field in message.DESCRIPTOR.fields}
