"""Serves a simulated node's `/info` endpoint over HTTP, with faults that tests can inject."""

import json
import os
import threading
import time
from collections import deque
from contextlib import suppress
from functools import partial
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from pathlib import Path
from socket import socket
from socketserver import BaseServer, ThreadingTCPServer
from typing import Any, Literal, Self

from hlingest.sim.node import SimNode

InfoFault = Literal["slow", "refuse", "half"]

_REFUSAL = (
    HTTPStatus.UNPROCESSABLE_ENTITY,
    b"Failed to deserialize the JSON body into the target type",
)


class InfoServer:
    """An HTTP server that answers a simulated node's info requests, on a thread of its own.

    Whoever advances the node must hold `lock`.

    Each snapshot request uses up the first of `faults`: "slow" takes the snapshot at once and
    answers after `slow_seconds` or on `hurry`, "refuse" answers 422, "half" writes half the file
    and answers 200.
    """

    def __init__(self, node: SimNode, port: int = 0, host: str = "127.0.0.1") -> None:
        self.lock = threading.Lock()
        self.faults: deque[InfoFault] = deque()
        self.slow_seconds = 1.0
        self.snapshot_requests: list[float] = []  # by the monotonic clock
        self._node = node
        self._hurried = threading.Event()
        self._listener = _Listener((host, port), partial(_Handler, self))
        self.url = f"http://127.0.0.1:{self._listener.server_address[1]}"

    def __enter__(self) -> Self:
        serve = partial(self._listener.serve_forever, poll_interval=0.02)
        threading.Thread(target=serve, name="sim-info", daemon=True).start()
        return self

    def __exit__(self, *exception: object) -> None:
        self.hurry()
        self._listener.shutdown()
        self._listener.server_close()

    def hurry(self) -> None:
        """Stops delaying the answers to snapshot requests that the injected "slow" fault holds up.

        This applies to the answers that are waiting now, and to all later ones.
        """
        self._hurried.set()

    def respond(self, body: bytes) -> tuple[HTTPStatus, bytes]:
        """Returns the HTTP status and the body that answer one info request."""
        try:
            request = json.loads(body)
            if request["type"] == "fileSnapshot":
                return self._file_snapshot(request)
            with self.lock:
                answer = self._node.info(request)
        except (AttributeError, KeyError, TypeError, ValueError):
            return _REFUSAL
        except OSError as error:
            return HTTPStatus.INTERNAL_SERVER_ERROR, str(error).encode()
        return HTTPStatus.OK, json.dumps(answer, separators=(",", ":")).encode()

    def _file_snapshot(self, request: dict[str, Any]) -> tuple[HTTPStatus, bytes]:
        path = Path(request["outPath"])
        with self.lock:
            self.snapshot_requests.append(time.monotonic())
            fault = self.faults.popleft() if self.faults else None
            if fault == "refuse":
                return _REFUSAL
            self._node.write_snapshot(path, with_height=bool(request.get("includeHeightInOutput")))
        if fault == "half":
            os.truncate(path, path.stat().st_size // 2)
        elif fault == "slow":
            self._hurried.wait(self.slow_seconds)
        return HTTPStatus.OK, b"null"


class _Listener(ThreadingTCPServer):
    """A threaded TCP server, used because `HTTPServer` would look up its own host name."""

    allow_reuse_address = True
    daemon_threads = True


class _Handler(BaseHTTPRequestHandler):
    def __init__(
        self, info: InfoServer, connection: socket, address: object, server: BaseServer
    ) -> None:
        self._info = info
        with suppress(ConnectionError):  # a client may give up on a slow answer
            super().__init__(connection, address, server)

    def do_POST(self) -> None:
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        found = self.path == "/info"
        status, answer = self._info.respond(body) if found else (HTTPStatus.NOT_FOUND, b"")
        self.send_response(status)
        self.send_header("Content-Type", "application/json" if status == 200 else "text/plain")
        self.send_header("Content-Length", str(len(answer)))
        self.end_headers()
        self.wfile.write(answer)

    def log_message(self, format: str, *args: object) -> None:
        """Discards the line that the base class would log for each request."""
