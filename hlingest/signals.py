"""Waits for the signals by which a user asks a command to end."""

import asyncio
import signal


async def until_signalled() -> None:
    """Waits until the process receives SIGTERM or SIGINT."""
    stop = asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    await stop.wait()
