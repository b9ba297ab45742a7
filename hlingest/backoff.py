"""Exponential backoff, which the whole package uses to wait between retries."""

import asyncio


class Backoff:
    """A series of pauses between retries, which double with each failure in a row up to a limit."""

    def __init__(self, first_s: float, longest_s: float) -> None:
        self._first_s, self._longest_s = first_s, longest_s
        self._next_s = first_s

    @classmethod
    def steady(cls, pause_s: float) -> "Backoff":
        """Returns a backoff with a constant pause, for retries that cost the other side little."""
        return cls(pause_s, pause_s)

    def next_pause_s(self) -> float:
        """Counts one more failure, and returns how many seconds to wait before the next try."""
        pause_s = min(self._next_s, self._longest_s)
        self._next_s = 2 * pause_s
        return pause_s

    async def pause(self) -> None:
        """Counts one more failure, and sleeps until the next try is due."""
        await asyncio.sleep(self.next_pause_s())

    def reset(self) -> None:
        """Goes back to the shortest pause. Call this after a success."""
        self._next_s = self._first_s
