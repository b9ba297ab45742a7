"""Runs the HTTP server, and routes its paths to the API, the metrics and the live page."""

import asyncio
import contextlib
import logging
from collections.abc import AsyncIterator
from functools import partial

from aiohttp import ClientSession, DummyCookieJar, web
from aiohttp.http import HttpProcessingError
from aiohttp.typedefs import Handler
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from hlingest.config import Address, ForwardSettings
from hlingest.serve.access import Access
from hlingest.serve.api.info import InfoEndpoint
from hlingest.serve.api.relay import Relay
from hlingest.serve.api.websocket import serve_socket
from hlingest.serve.hub import Hub
from hlingest.serve.listening import listen_on
from hlingest.serve.web.connections import Connections
from hlingest.serve.web.guard import guard
from hlingest.serve.web.metrics import registry_for
from hlingest.serve.web.page import LivePage

_STOP_GRACE_S = 1
_MAX_REQUEST_BYTES = 64 << 10

# aiohttp would log a malformed request with its text, which may hold a token.
_log = logging.getLogger(__name__)
_log.addFilter(
    lambda record: not (record.exc_info and isinstance(record.exc_info[1], HttpProcessingError))
)


class HttpServer:
    """The daemon's HTTP server, for `/info`, `/ws`, health checks, metrics and the live page."""

    def __init__(self, hub: Hub, access: Access, forwarding: ForwardSettings) -> None:
        self._forwarding = forwarding
        self._hub = hub
        self._access = access
        self._page = LivePage(hub)
        tls = access.tls.context if access.tls else None
        self._connections = Connections(access.settings.max_connections, tls)
        self._registry = registry_for(hub)

    @contextlib.asynccontextmanager
    async def serving(self) -> AsyncIterator[Address]:
        """Serves HTTP during the `with` block, and yields the address that it listens on."""
        address = self._access.settings.http
        listeners = listen_on(address, "--http")
        session, url = ClientSession(cookie_jar=DummyCookieJar()), self._forwarding.upstream_url
        info = InfoEndpoint(self._hub, self._forwarding, session)
        relay = Relay(url, session) if url else None
        runner = web.AppRunner(
            self._app(info, relay), access_log=None, logger=_log, shutdown_timeout=_STOP_GRACE_S
        )
        await runner.setup()
        assert runner.server
        jobs = [self._connections.accept(each, runner.server) for each in listeners]
        jobs += [self._page.keep_history(), self._page.heat.keep_sampling()]
        tasks = [asyncio.create_task(job) for job in jobs]
        try:
            yield Address(address.host, listeners[0].getsockname()[1])
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks)
            for listener in listeners:
                listener.close()
            await runner.cleanup()
            if relay:
                await relay.close()
            await session.close()

    def _app(self, info: InfoEndpoint, relay: Relay | None) -> web.Application:
        middlewares = [self._connections.note_request, guard(self._access)]
        app = web.Application(middlewares=middlewares, client_max_size=_MAX_REQUEST_BYTES)
        app.router.add_get("/healthz", self._healthz)
        app.router.add_get("/readyz", self._readyz)
        routes: dict[str, Handler] = {
            "/metrics": self._metrics,
            "/ws": self._connections.lasting(partial(serve_socket, self._hub, info, relay)),
            **self._page.routes(),
        }
        # Browsers and most bots cannot set a header, but any can be given a longer base URL.
        for base in ("", "/t/{token}"):
            app.router.add_post(f"{base}/info", info.serve)
            for path, handler in routes.items():
                app.router.add_get(base + path, handler)
        return app

    async def _healthz(self, request: web.Request) -> web.Response:
        """Answers 200 whenever the process is alive, even if it is not ready.

        A restart would fix none of the conditions that make `/readyz` fail.
        """
        return web.Response(text=f"alive; {self._hub.view.monitor.condition}\n")

    async def _readyz(self, request: web.Request) -> web.Response:
        monitor = self._hub.view.monitor
        return web.Response(status=200 if monitor.ready else 503, text=f"{monitor.condition}\n")

    async def _metrics(self, request: web.Request) -> web.Response:
        headers = {"Content-Type": CONTENT_TYPE_LATEST}
        return web.Response(body=generate_latest(self._registry), headers=headers)
