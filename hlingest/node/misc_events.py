"""Defines the schema of `misc_events`: funding, transfers and other changes to accounts."""

from functools import lru_cache, partial
from typing import Annotated, Any, Generic, NotRequired, TypeVar
from weakref import WeakValueDictionary

from pydantic import ConfigDict, Field, PlainValidator, with_config
from typing_extensions import TypedDict

from hlingest.node.funding import PaymentPacker, Payments
from hlingest.node.schema import EventSchema, Limits, Text, Time, event_schema
from hlingest.node.times import NS_PER_MS, NS_PER_S, parse_time
from hlingest.node.unknown_fields import compact_json

Deltas = TypeVar("Deltas")  # their validator depends on the limits

FUNDING_INTERVAL_NS = 3600 * NS_PER_S
# The kinds that the node is known to write, and hlingest does not serve.
UNSERVED_KINDS = frozenset(
    {"CDeposit", "CWithdrawal", "Delegation", "ValidatorRewards"}
    | {"GossipPriorityAuctionRestart", "CreateSubAccount"}
)

# Payments that `read.funding_lines` has cut out of a line, by the digest that it left in their
# place. Each stays here for as long as its line is held.
CUT_OUT_PAYMENTS: WeakValueDictionary[str, Payments] = WeakValueDictionary()


def _encode_delta(delta: object) -> bytes:
    if not (isinstance(delta, dict) and isinstance(delta.get("type"), str)):
        raise ValueError("is not an object with a type")
    return compact_json(delta)


def _pack_payments(limits: Limits, deltas: object) -> Payments:
    """Validates a funding event's payments, `deltas`, and packs them into batches.

    If the list begins with a digest, that stands for payments that `read.funding_lines` has already
    cut out of the line and packed.
    """
    if not isinstance(deltas, list):
        raise ValueError("is not a list")
    cut_out = CUT_OUT_PAYMENTS.get(deltas[0]) if deltas and isinstance(deltas[0], str) else None
    if cut_out and len(deltas) == 1:
        return cut_out
    packer = PaymentPacker(limits, earlier=cut_out)
    packer.add_values(deltas[1:] if cut_out else deltas)
    return packer.finish()


class LedgerUpdateJson(TypedDict):
    users: list[Text]
    delta: Annotated[bytes, PlainValidator(_encode_delta)]  # of any type, passed on as written


class FundingJson(TypedDict, Generic[Deltas]):
    deltas: Deltas


@with_config(ConfigDict(extra="allow"))
class InnerJson(TypedDict, Generic[Deltas]):
    """The `inner` object of a `misc_events` event: its content, keyed by the name of its kind."""

    Funding: NotRequired[FundingJson[Deltas]]
    LedgerUpdate: NotRequired[LedgerUpdateJson]


class MiscEventJson(TypedDict, Generic[Deltas]):
    time: Time
    hash: Text
    # A kind without fields would be written as its bare name.
    inner: Annotated[InnerJson[Deltas] | Text, Field(union_mode="left_to_right")]


MiscEvent = MiscEventJson[Payments]


@lru_cache(maxsize=4)
def misc_event_schema(limits: Limits) -> EventSchema[MiscEvent]:
    deltas = Annotated[Any, PlainValidator(partial(_pack_payments, limits))]
    return event_schema(MiscEventJson[deltas])


def time_ms_of(event: MiscEvent) -> int:
    return parse_time(event["time"]) // NS_PER_MS
