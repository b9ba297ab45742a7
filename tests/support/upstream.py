"""A stand-in for the public API, on loopback. Its answers name the request that they are for."""

import asyncio
import json
import threading
from contextlib import contextmanager, suppress

from aiohttp import web

CLOSE = object()  # the connection, without a word


class Upstream:
    def __init__(self):
        self.requests = []  # each with its path and headers
        self.subscriptions = []  # all that were ever made
        self.answers = {}  # by type
        self.refusals = {}  # by coin, dex or type: an error's text, or CLOSE
        self.acknowledges_refused = False  # before it refuses
        self.sockets = {}  # with their present subscriptions
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever)

    def __enter__(self):
        self._thread.start()
        app = web.Application()
        app.add_routes([web.post("/info", self._info), web.get("/ws", self._socket)])
        self._runner = web.AppRunner(app, shutdown_timeout=0.1)
        self._run(self._runner.setup())
        self._run(web.TCPSite(self._runner, "127.0.0.1", 0).start())
        self.url = f"http://127.0.0.1:{self._runner.addresses[0][1]}"
        return self

    def __exit__(self, *exception):
        self._run(self._runner.cleanup())
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

    def push(self, subscription, channel, data):
        for socket, subscriptions in list(self.sockets.items()):
            if subscription in subscriptions:
                self._run(socket.send_json({"channel": channel, "data": data}))

    @contextmanager
    def halted(self):
        """Meanwhile it reads and answers nothing."""
        release = threading.Event()
        self._loop.call_soon_threadsafe(release.wait)
        try:
            yield
        finally:
            release.set()

    def has(self, subscription):
        return any(subscription in each for each in list(self.sockets.values()))

    def hang_up(self):
        for socket in list(self.sockets):
            self._run(socket.close())

    def _run(self, job):
        return asyncio.run_coroutine_threadsafe(job, self._loop).result(30)

    async def _info(self, request):
        asked = await request.json()
        self.requests.append((asked, f"{request.path_qs} {dict(request.headers)}"))
        answer = self.answers.get(asked["type"], {"upstream": asked})
        return web.json_response(answer(asked) if callable(answer) else answer)

    async def _socket(self, request):
        socket = web.WebSocketResponse(timeout=0.1)
        await socket.prepare(request)
        self.requests.append(({"type": "ws"}, f"{request.path_qs} {dict(request.headers)}"))
        self.sockets[socket] = mine = []
        with suppress(ConnectionResetError):  # the daemon has left before an answer
            await self._answer(socket, mine)
        del self.sockets[socket]
        return socket

    async def _answer(self, socket, mine):
        await socket.send_str("Websocket connection established.")
        async for message in socket:
            asked = json.loads(message.data)
            if asked["method"] == "ping":
                await socket.send_json({"channel": "pong"})
                continue
            names = (asked["subscription"].get(field) for field in ("coin", "dex", "type"))
            if refusal := next(filter(None, map(self.refusals.get, names)), None):
                if refusal is CLOSE:
                    break
                if self.acknowledges_refused:
                    await socket.send_json({"channel": "subscriptionResponse", "data": asked})
                await socket.send_json({"channel": "error", "data": refusal})
                continue
            if asked["method"] == "subscribe":
                self.subscriptions.append(asked["subscription"])
                mine.append(asked["subscription"])
            elif asked["method"] == "unsubscribe":
                mine.remove(asked["subscription"])
            await socket.send_json({"channel": "subscriptionResponse", "data": asked})
