"""Why events or history cannot be had."""

from hlingest.errors import HlingestError
from hlingest.node.cursor import OTHER_CHAIN, TOO_OLD, UNAVAILABLE


class OutOfRangeError(HlingestError):
    """The events after a cursor cannot be had. `code` tells programs why."""

    code = UNAVAILABLE


class TooOldError(OutOfRangeError):
    code = TOO_OLD


class OtherChainError(OutOfRangeError):
    code = OTHER_CHAIN

    def __init__(self) -> None:
        super().__init__("the cursor is of another chain than this node's")


class UncoveredError(HlingestError):
    """A question reaches beyond what this daemon knows."""


class NotYetError(HlingestError):
    """A question cannot be answered just now, and is worth asking again."""
