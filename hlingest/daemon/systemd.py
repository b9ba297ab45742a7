"""The service manager's notify protocol. Without `NOTIFY_SOCKET` it does nothing."""

import contextlib
import os
import socket
import time


class Notifier:
    def __init__(self) -> None:
        address = os.environ.get("NOTIFY_SOCKET", "")
        self._address = "\0" + address[1:] if address.startswith("@") else address
        self.is_listened_to = bool(address)
        interval_us = os.environ.get("WATCHDOG_USEC", "")
        is_ours = os.environ.get("WATCHDOG_PID", str(os.getpid())) == str(os.getpid())
        self._beat_s = int(interval_us) / 4e6 if interval_us.isdigit() and is_ours else None
        self._beat_at = 0.0

    def send(self, message: str) -> None:
        if not self._address:
            return
        with (
            contextlib.suppress(OSError),
            socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as connection,
        ):
            connection.sendto(message.encode(), socket.MSG_DONTWAIT, self._address)

    def beat(self) -> None:
        """Feeds the watchdog. Only the ingest loop calls this, so it shows that loop alive."""
        if self._beat_s and time.monotonic() >= self._beat_at:
            self._beat_at = time.monotonic() + self._beat_s
            self.send("WATCHDOG=1")
