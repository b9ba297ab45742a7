"""Defines what a valid line of the node's is, as pydantic schemas over `TypedDict`s."""

from collections.abc import Mapping
from dataclasses import dataclass
from decimal import Decimal
from functools import lru_cache
from typing import Annotated, Any, Generic, Literal, NotRequired, TypeVar, Union, final

from pydantic import (
    AfterValidator,
    ConfigDict,
    Field,
    PlainValidator,
    Strict,
    StringConstraints,
    TypeAdapter,
    with_config,
)
from typing_extensions import TypedDict

from hlingest.node.checks import Check
from hlingest.node.numbers import format_book_number, format_decimal, to_decimal
from hlingest.node.times import TIME_PATTERN


@dataclass(frozen=True)
class Limits:
    """The bounds on the input that is accepted. The defaults accept everything seen on mainnet."""

    max_price: Decimal = Decimal("10000000000")
    max_size: Decimal = Decimal("1000000000000000000")
    max_coin_length: int = 64
    allowed_coins: frozenset[str] = frozenset()  # empty allows all
    max_markets: int = 50_000
    max_line_bytes: int = 128 << 20
    max_snapshot_bytes: int = 8 << 30
    max_streaming_skip: int = 100
    disabled_checks: frozenset[Check] = frozenset()

    def allows(self, coin: str) -> bool:
        """Returns whether a coin passes the `allowed_coins` filter."""
        return not self.allowed_coins or coin in self.allowed_coins


_NO_CONTROLS = r"^[^\x00-\x1f\x7f-\x9f]*$"
Text = Annotated[str, StringConstraints(max_length=128)]
Time = Annotated[str, StringConstraints(pattern=TIME_PATTERN)]
Whole = Annotated[int, Strict(), Field(ge=0, lt=1 << 63)]
Millis = Annotated[int, Strict(), Field(ge=0, lt=9 * 10**12)]  # still fits 64 bits as nanoseconds
Flag = Annotated[bool, Strict()]
# Fills can have more decimals than books and can be negative, so they stay text.
_NODE_DECIMAL = r"(0|[1-9][0-9]{0,19})\.(0|[0-9]{0,17}[1-9])$"
Amount = Annotated[
    Annotated[str, StringConstraints(pattern=f"^-?{_NODE_DECIMAL}")]
    | Annotated[str, PlainValidator(lambda value: format_decimal(to_decimal(value)))],
    Field(union_mode="left_to_right"),
]

_keeps_unknown_fields = with_config(ConfigDict(extra="allow"))

# These three depend on the limits.
Coin = TypeVar("Coin")
Px = TypeVar("Px")
Sz = TypeVar("Sz")
Event = TypeVar("Event")


@_keeps_unknown_fields
class OrderJson(TypedDict, Generic[Coin, Px, Sz]):
    coin: Coin
    side: Literal["B", "A"]
    limitPx: Px
    sz: Sz
    oid: Whole
    timestamp: NotRequired[Millis]
    triggerCondition: NotRequired[Text]
    isTrigger: NotRequired[Flag]
    triggerPx: NotRequired[Sz]  # a trailing stop's can be zero
    children: NotRequired[list[Any]]
    isPositionTpsl: NotRequired[Flag]
    reduceOnly: NotRequired[Flag]
    orderType: NotRequired[Text]
    origSz: NotRequired[Sz]
    tif: NotRequired[Text | None]
    cloid: NotRequired[Text | None]


@_keeps_unknown_fields
class BuilderJson(TypedDict):
    b: Text
    f: Whole


@final
@_keeps_unknown_fields
class StatusJson(TypedDict, Generic[Coin, Px, Sz]):
    time: NotRequired[Time]
    timestampMs: NotRequired[Millis]
    user: Text
    hash: NotRequired[Text | None]
    builder: NotRequired[BuilderJson | None]
    status: Annotated[Text, StringConstraints(min_length=1)]
    order: OrderJson[Coin, Px, Sz]


@_keeps_unknown_fields
class NewJson(TypedDict, Generic[Sz]):
    sz: Sz
    insertBefore: NotRequired[Whole | None]


@_keeps_unknown_fields
class UpdateJson(TypedDict, Generic[Sz]):
    origSz: Sz
    newSz: Sz


@final
@_keeps_unknown_fields
class NewDiffJson(TypedDict, Generic[Sz]):
    new: NewJson[Sz]
    insertBefore: NotRequired[Whole | None]


@final
@_keeps_unknown_fields
class UpdateDiffJson(TypedDict, Generic[Sz]):
    update: UpdateJson[Sz]


def _without_new(change: Mapping[str, object]) -> Mapping[str, object]:
    """Rejects an `update` diff that also has a `new` key.

    An invalid `new` would otherwise pass for an unknown field.
    """
    if "new" in change:
        raise ValueError("has an invalid new beside its update")
    return change


@final
@_keeps_unknown_fields
class DiffJson(TypedDict, Generic[Coin, Px, Sz]):
    user: NotRequired[Text]
    oid: Whole
    coin: Coin
    side: NotRequired[Literal["B", "A", "Bid", "Ask"]]
    px: Px
    raw_book_diff: Annotated[
        Literal["remove"]
        | NewDiffJson[Sz]
        | Annotated[UpdateDiffJson[Sz], AfterValidator(_without_new)],
        Field(union_mode="left_to_right"),
    ]


@_keeps_unknown_fields
class LiquidationJson(TypedDict):
    liquidatedUser: NotRequired[Text | None]
    markPx: Amount
    method: Text


@_keeps_unknown_fields
class FillJson(TypedDict, Generic[Coin, Px, Sz]):
    coin: Coin
    px: Px
    sz: Sz
    side: Literal["B", "A"]
    time: Millis
    startPosition: NotRequired[Amount]
    dir: NotRequired[Text]
    closedPnl: NotRequired[Amount]
    hash: NotRequired[Text]
    oid: Whole
    crossed: Flag
    fee: NotRequired[Amount]
    tid: Whole
    cloid: NotRequired[Text | None]
    feeToken: NotRequired[Text]
    builder: NotRequired[Text | None]
    builderFee: NotRequired[Amount | None]
    deployerFee: NotRequired[Amount | None]
    priorityGas: NotRequired[Amount | None]
    liquidation: NotRequired[LiquidationJson | None]
    twapId: NotRequired[Whole | None]


@_keeps_unknown_fields
class Envelope(TypedDict, Generic[Event]):
    """A line of the by-block or streaming layout: events, with their block's height and time."""

    local_time: Time
    block_time: Time
    block_number: Whole
    events: list[Event]


ValidOrder = OrderJson[str, str, str]
ValidStatus = StatusJson[str, str, str]
ValidDiff = DiffJson[str, str, str]
ValidFill = FillJson[str, str, str]
Fill = tuple[str, ValidFill]  # with its user


@dataclass(frozen=True)
class Invalid:
    """A stand-in for an event that failed validation, so that the rest of its line is kept."""

    value: object


@dataclass(frozen=True)
class EventSchema(Generic[Event]):
    """One stream's pydantic validators: for a single event, and for a line with a block height."""

    event: TypeAdapter[Event]
    envelope: TypeAdapter[Envelope[Event | Invalid]]


class Schema:
    """The pydantic validators of coins, orders, statuses, diffs and fills under given limits."""

    def __init__(self, limits: Limits) -> None:
        coin = coin_type(limits)
        px = _book_number("max_price", limits.max_price, positive=True)
        sz = _book_number("max_size", limits.max_size, positive=False)
        order = _subscript(OrderJson, coin, px, sz)
        fill = _subscript(tuple, Text, _subscript(FillJson, coin, FillNumber, FillNumber))

        self.coin: TypeAdapter[str] = TypeAdapter(coin)
        self.order: TypeAdapter[ValidOrder] = TypeAdapter(order)
        self.owned_order: TypeAdapter[tuple[str, ValidOrder]] = TypeAdapter(
            _subscript(tuple, Text, order)
        )
        self.statuses: EventSchema[ValidStatus] = event_schema(_subscript(StatusJson, coin, px, sz))
        self.diffs: EventSchema[ValidDiff] = event_schema(_subscript(DiffJson, coin, px, sz))
        self.fills: EventSchema[Fill] = event_schema(fill)


schema_for = lru_cache(maxsize=4)(Schema)  # they are slow to build


def event_schema(event: type[Event]) -> EventSchema[Event]:
    return EventSchema(TypeAdapter(event), TypeAdapter(_subscript(Envelope, or_invalid(event))))


def or_invalid(kind: object) -> object:
    """Returns a pydantic type that validates a value as `kind`, or else wraps it in `Invalid`."""
    return _first_of(kind, Annotated[Any, PlainValidator(Invalid)])


def list_of(kind: object) -> Any:  # noqa: ANN401
    """Returns the type `list[kind]`, for a kind that is known only at run time."""
    return _subscript(list, kind)


def coin_type(limits: Limits) -> Any:  # noqa: ANN401
    """Returns the pydantic type of a coin's name under the given limits."""
    length = limits.max_coin_length
    return Annotated[str, StringConstraints(min_length=1, max_length=length, pattern=_NO_CONTROLS)]


def _subscript(generic: object, *parameters: object) -> Any:  # noqa: ANN401
    """Returns `generic[parameters]`, built at run time where a type checker cannot follow."""
    return generic[parameters]  # type: ignore[index]


def _first_of(first: object, second: object) -> object:
    """Returns a pydantic union that tries the first type, and the second only if that fails."""
    return _subscript(
        Annotated, _subscript(Union, first, second), Field(union_mode="left_to_right")
    )


def _book_number(setting: str, maximum: Decimal, *, positive: bool) -> object:
    """Returns a pydantic type that validates a price or size up to `maximum`, as a decimal string.

    A float's noise is rounded off, and a number that really has more than 8 decimals is refused.
    `setting` is the name of the setting behind `maximum`, for error messages. With `positive`, zero
    is refused.
    """

    def check(value: object) -> str:
        number = to_decimal(value)
        if number < 0 or (positive and number == 0):
            raise ValueError("is not positive" if positive else "is negative")
        if number > maximum:
            raise ValueError(f"is above {setting} ({maximum:f})")
        return format_book_number(number)

    checked = Annotated[str, PlainValidator(check)]
    digits = maximum.adjusted()
    if digits < 1:
        return checked
    # Nearly all numbers have too few digits to reach the maximum; these never enter Python.
    below_one = "|".join(f"0{{{zeros}}}[1-9][0-9]{{0,{7 - zeros}}}" for zeros in range(8))
    pattern = (
        rf"^([1-9][0-9]{{0,{digits - 1}}}(\.[0-9]{{1,8}})?|0\.({below_one}))$"
        if positive
        else rf"^[0-9]{{1,{digits}}}(\.[0-9]{{1,8}})?$"
    )
    return _first_of(Annotated[str, StringConstraints(pattern=pattern)], checked)


def _check_fill_number(value: object) -> str:
    # A settled outcome is worth zero, so even the price may be.
    number = to_decimal(value)
    if not 0 <= number < 10**20:
        raise ValueError("is negative" if number < 0 else "is 10^20 or more")
    return format_decimal(number)


FillNumber = Annotated[
    Annotated[str, StringConstraints(pattern=f"^{_NODE_DECIMAL}")]
    | Annotated[str, PlainValidator(_check_fill_number)],
    Field(union_mode="left_to_right"),
]
