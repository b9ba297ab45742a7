"""The errors that tell why events or history cannot be served."""

from hlingest.errors import HlingestError
from hlingest.node.cursor import OTHER_CHAIN, TOO_OLD, UNAVAILABLE


class OutOfRangeError(HlingestError):
    """Raised when the events after a cursor cannot be served. `code` tells programs why."""

    code = UNAVAILABLE


class TooOldError(OutOfRangeError):
    """Raised when a cursor lies before the oldest of the node's files."""

    code = TOO_OLD


class OtherChainError(OutOfRangeError):
    """Raised when a cursor belongs to another chain than the one that the node is on."""

    code = OTHER_CHAIN

    def __init__(self) -> None:
        super().__init__("the cursor is of another chain than this node's")


class UncoveredError(HlingestError):
    """Raised when a query needs data that this daemon does not have."""


class NotYetError(HlingestError):
    """Raised when a query cannot be answered just now, and is worth trying again."""
