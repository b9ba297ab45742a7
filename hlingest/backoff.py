"""The one way to wait between tries."""

import asyncio


class Backoff:
    """Gives pauses that double with each failure in a row, up to a limit."""

    def __init__(self, first_s: float, longest_s: float) -> None:
        self._first_s, self._longest_s = first_s, longest_s
        self._next_s = first_s

    @classmethod
    def steady(cls, pause_s: float) -> "Backoff":
        """Returns one whose pauses do not grow, for tries that cost the other side little."""
        return cls(pause_s, pause_s)

    def next_pause_s(self) -> float:
        """Returns how long to wait after one more failure."""
        pause_s = min(self._next_s, self._longest_s)
        self._next_s = 2 * pause_s
        return pause_s

    async def pause(self) -> None:
        """Waits after one more failure."""
        await asyncio.sleep(self.next_pause_s())

    def reset(self) -> None:
        """Goes back to the first pause, after a success."""
        self._next_s = self._first_s
