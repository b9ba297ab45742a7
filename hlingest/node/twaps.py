"""Defines the schema of `node_twap_statuses`. A TWAP is an order that is executed in slices."""

from functools import cache
from typing import Annotated, Literal, NotRequired

import orjson
from pydantic import AfterValidator, ConfigDict, StringConstraints, with_config
from typing_extensions import TypedDict

from hlingest.node.schema import Amount, EventSchema, Flag, Millis, Text, Time, Whole, event_schema

WAITING = "waitingForTrigger"
RUNNING = ("activated", WAITING)  # every other status ends a TWAP
LONGEST_MS = 7 * 24 * 3600 * 1000


@with_config(ConfigDict(extra="allow"))  # the public API passes new fields on too
class TwapState(TypedDict):
    coin: Text
    user: Text
    side: Literal["B", "A"]
    sz: Amount
    executedSz: Amount
    executedNtl: Amount
    minutes: Whole
    reduceOnly: Flag
    randomize: Flag
    timestamp: Millis


def _require_encodable(state: TwapState) -> TwapState:
    try:
        orjson.dumps(state)
    except orjson.JSONEncodeError as error:
        raise ValueError(f"has a field that cannot be passed on: {error}") from None
    return state


class _Failure(TypedDict):
    error: Annotated[str, StringConstraints(max_length=1000)]


class TwapStatus(TypedDict):
    time: NotRequired[Time]
    twap_id: Whole
    state: Annotated[TwapState, AfterValidator(_require_encodable)]
    status: Text | _Failure


@cache
def twap_schema() -> EventSchema[TwapStatus]:
    return event_schema(TwapStatus)
