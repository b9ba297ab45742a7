"""Names the consistency checks on the node's output. docs/books.md describes them."""

from enum import StrEnum


class Check(StrEnum):
    """The name of a consistency check, as `disabled_checks` and error messages give it."""

    ENDED_ORDER = "ended_order"
    ALO_OPEN = "alo_open"
    NEW_TERMS = "new_terms"
    NEW_STATUS = "new_status"
    GTC_OPEN = "gtc_open"
    TRIGGERED_ORDER = "triggered_order"
    TRADED_SIZE = "traded_size"
    HALF_BLOCK = "half_block"
    SNAPSHOT_BLOCK = "snapshot_block"


# These rest on less evidence from mainnet, so they run only where a single event can go missing.
FOR_SINGLE_LINES = frozenset({Check.GTC_OPEN, Check.TRIGGERED_ORDER, Check.TRADED_SIZE})
