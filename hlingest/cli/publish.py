"""The `hlingest publish` command, which relays a daemon's streams to NATS JetStream."""

import sys
from typing import Annotated

import typer

from hlingest.cli import options
from hlingest.errors import UsageError
from hlingest.extras import require_extra


def publish(
    grpc: options.Grpc = None,
    nats: Annotated[
        str | None, typer.Option(metavar="URL", help="A NATS server, or several between commas.")
    ] = None,
    coins: options.Coins = None,
    metrics: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="Serve Prometheus metrics here.")
    ] = None,
    config: options.Config = None,
    token_file: options.TokenFile = None,
    ca: options.Ca = None,
    cert: options.Cert = None,
    key: options.Key = None,
) -> None:
    """Publish a daemon's trades, deltas and best prices to NATS JetStream."""
    require_extra("nats", "hlingest publish")
    import asyncio

    from hlingest.backend import choose_backend
    from hlingest.bus.connection import Servers
    from hlingest.node.schema import Limits
    from hlingest.publish.run import Publisher
    from hlingest.publish.source import DaemonSource

    settings = options.set_up(
        config,
        grpc=grpc,
        nats=nats,
        allowed_coins=coins,
        publish_metrics=metrics,
        token_file=token_file,
    )
    if not settings.nats:
        raise UsageError("give the broker's address with --nats, such as nats://127.0.0.1:4222")
    servers = Servers(
        [settings.nats],
        credentials=settings.nats_credentials,
        ca=settings.nats_ca,
        cert=settings.nats_cert,
        key=settings.nats_key,
    )
    source = DaemonSource(**options.connection(settings, ca, cert, key))
    # The daemon has applied its own limits, which may be wider than ours.
    backend = choose_backend(settings.engine, Limits(max_markets=sys.maxsize))
    asyncio.run(Publisher(source, servers, settings.allowed_coins, backend, settings).run())
