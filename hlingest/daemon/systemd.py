"""Reports to systemd through its notify protocol."""

import contextlib
import os
import socket
import time


class Notifier:
    """Sends status and watchdog messages to systemd, or nothing if `NOTIFY_SOCKET` is unset."""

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
        """Tells systemd's watchdog that the daemon is alive, at most four times a watchdog period.

        Only the ingest loop calls this, so the watchdog notices if that loop hangs.
        """
        if self._beat_s and time.monotonic() >= self._beat_at:
            self._beat_at = time.monotonic() + self._beat_s
            self.send("WATCHDOG=1")
