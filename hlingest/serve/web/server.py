"""The HTTP server."""

import contextlib
from collections.abc import AsyncIterator

from aiohttp import web
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from hlingest.config import Address
from hlingest.serve.hub import Hub
from hlingest.serve.listening import check_free
from hlingest.serve.web.metrics import registry_for

_STOP_GRACE_S = 1


class HttpServer:
    def __init__(self, hub: Hub) -> None:
        self._hub = hub
        self._registry = registry_for(hub)

    @contextlib.asynccontextmanager
    async def serving(self) -> AsyncIterator[Address]:
        address = self._hub.view.settings.http
        check_free(address, "--http")
        runner = web.AppRunner(self._app(), access_log=None, shutdown_timeout=_STOP_GRACE_S)
        await runner.setup()
        try:
            await web.TCPSite(runner, *address).start()
            yield Address(address.host, runner.addresses[0][1])
        finally:
            await runner.cleanup()

    def _app(self) -> web.Application:
        app = web.Application()
        app.router.add_get("/healthz", self._healthz)
        app.router.add_get("/readyz", self._readyz)
        app.router.add_get("/metrics", self._metrics)
        return app

    async def _healthz(self, request: web.Request) -> web.Response:
        """Alive. A restart mends nothing that `/readyz` can complain of."""
        return web.Response(text=f"alive; {self._hub.view.monitor.condition}\n")

    async def _readyz(self, request: web.Request) -> web.Response:
        monitor = self._hub.view.monitor
        return web.Response(status=200 if monitor.ready else 503, text=f"{monitor.condition}\n")

    async def _metrics(self, request: web.Request) -> web.Response:
        headers = {"Content-Type": CONTENT_TYPE_LATEST}
        return web.Response(body=generate_latest(self._registry), headers=headers)
