"""Defines typed orders, statuses and diffs, whose prices and sizes are integers scaled by 10^8."""

from typing import Final, Literal, NamedTuple

OPEN: Final = "open"
TRIGGERED: Final = "triggered"
CANCELED: Final = "canceled"  # by its user, or by a modify
PLACING: Final = frozenset({OPEN, TRIGGERED})  # every other status ends an order
IMMEDIATE_TIFS: Final = frozenset({"Ioc", "FrontendMarket", "LiquidationMarket"})
VAULT_CLOSE: Final = "Vault Close"  # an order type that can be `filled` without an `open`
SYSTEM_USERS: Final = ("0x" + "ff" * 20, "0x" + "fe" * 20)  # their orders have no statuses
REJECTIONS: Final = ("Rejected", "rejected")  # how the names of rejections end

_CANCELS = """
    delisted liquidated margin openInterestCap outcomeSettled reduceOnly selfTrade siblingFilled
    vaultWithdrawal
"""
_REJECTION_CAUSES = """
    badAloPx badTriggerPx insufficientSpotBalance iocCancel marketOrderNoLiquidity minTradeNtl
    openInterestIncrease oracle perpMargin perpMaxPosition positionFlipAtOpenInterestCap
    positionIncreaseAtOpenInterestCap reduceOnly tick tooAggressiveAtOpenInterestCap
    tooManyOpenOrders
"""
# For counting only: an unknown name ends an order like any other.
KNOWN_STATUSES: Final = frozenset(
    {*PLACING, "filled", "canceled", "rejected"}
    | {"scheduledCancel", "internalCancel", "hip3CrossMarginDisabled"}
    | {f"{cause}Canceled" for cause in _CANCELS.split()}
    | {f"{cause}Rejected" for cause in _REJECTION_CAUSES.split()}
)


def is_rejection(status_name: str) -> bool:
    return status_name.endswith(REJECTIONS)


class Order(NamedTuple):
    """A limit or stop order, with the fields that the node gives it."""

    coin: str
    oid: int
    user: str
    is_bid: bool
    px: int
    sz: int
    orig_sz: int
    timestamp: int
    cloid: str | None = None
    tif: str | None = "Gtc"
    order_type: str = "Limit"
    reduce_only: bool = False
    is_position_tpsl: bool = False
    is_trigger: bool = False
    trigger_px: int = 0
    trigger_condition: str = "N/A"
    children: bytes = b"[]"  # JSON, as the node wrote it
    unknown: bytes = b""  # fields that the schema does not know; see `unknown_fields`

    @property
    def is_trailing(self) -> bool:
        """Whether the order is a trailing stop, whose prices follow the mark price.

        No status reports those moves.
        """
        return self.is_trigger and (
            self.order_type.startswith("Trailing")
            or self.trigger_condition.startswith("Activation")
        )


class Status(NamedTuple):
    """An event in an order's life, such as `open` or `filled`, with the order as it then stood."""

    name: str
    time_ns: int
    order: Order
    hash: str | None = None
    builder: tuple[str, int] | None = None
    unknown: tuple[bytes, ...] = ()  # if any: its own unknown fields, and its builder's


class Diff(NamedTuple):
    """A change to one resting order in a book: it is added, resized or removed."""

    kind: Literal["new", "update", "remove"]
    coin: str
    oid: int
    user: str
    is_bid: bool | None
    px: int
    sz: int = 0
    old_sz: int = 0
    before_oid: int | None = None
    # If any: its own unknown fields, those of `raw_book_diff`, and those of the `new` or `update`.
    unknown: tuple[bytes, ...] = ()


def resting_order(diff: Diff, status: Status | None, time_ns: int) -> Order | None:
    """Returns the order that a `new` diff puts on the book, or None if its side is unknown.

    `status` is the one that placed the order, and supplies its other fields. Without a status, the
    order counts as post-only and as placed at `time_ns`, the block's time.
    """
    if status is None:
        if diff.is_bid is None:
            return None
        placed = (diff.px, diff.sz, diff.sz, time_ns // 1_000_000)
        return Order(diff.coin, diff.oid, diff.user, diff.is_bid, *placed, tif="Alo")
    order = status.order
    if status.name == TRIGGERED or order.is_trigger:
        order = fired(order, status.time_ns or time_ns)._replace(orig_sz=order.orig_sz or diff.sz)
    elif order.tif == "Ioc":  # as the node's snapshots list one that rests
        order = order._replace(tif="Gtc")
    is_bid = order.is_bid if diff.is_bid is None else diff.is_bid
    if (
        order.px == diff.px
        and order.sz == diff.sz
        and (order.is_bid, order.coin) == (is_bid, diff.coin)
    ):
        return order
    return order._replace(coin=diff.coin, px=diff.px, sz=diff.sz, is_bid=is_bid)


def fired(stop: Order, time_ns: int) -> Order:
    """Returns a stop order as it would rest on the book after being triggered at the given time."""
    return stop._replace(
        is_trigger=False,
        trigger_px=0,
        trigger_condition="Triggered",
        tif="Gtc",
        timestamp=time_ns // 1_000_000,
    )


def unannounced_taker(ending: Status) -> Order | None:
    """Returns a vault's closing order with its original size, given the status that ends it.

    Such an order can trade and be `filled` without ever having an `open` status. Returns None for
    any other type of order, and for a rejection.
    """
    order = ending.order
    is_taker = order.order_type == VAULT_CLOSE and not is_rejection(ending.name)
    return order._replace(sz=order.orig_sz) if is_taker else None
