"""Defines simulated orders, and encodes them as the node's JSON."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

from hlingest.sim.formatting import decimal
from hlingest.sim.markets import Market

BID = "B"
ASK = "A"
OPPOSITE = {BID: ASK, ASK: BID}
DIRECTION = {BID: 1, ASK: -1}

# This user's orders have diffs and no statuses.
SYSTEM_USER = "0x" + "f" * 40
BUILDER = "0x" + "b1" * 20
BUILDER_FEE = 50  # in tenths of a basis point

_NO_TRIGGER = '"triggerCondition":"N/A","isTrigger":false,"triggerPx":"0.0"'
FIRED_TRIGGER = '"triggerCondition":"Triggered","isTrigger":false,"triggerPx":"0.0"'


@dataclass(frozen=True)
class Terms:
    """An order's type, time in force and flags, shared so that their JSON is built only once."""

    tif: str | None
    order_type: str = "Limit"
    reduce_only: bool = False
    whole_position: bool = False
    via_builder: bool = False

    @cached_property
    def type_json(self) -> str:
        return (
            f'"isPositionTpsl":{str(self.whole_position).lower()},'
            f'"reduceOnly":{str(self.reduce_only).lower()},"orderType":"{self.order_type}"'
        )

    @cached_property
    def tif_json(self) -> str:
        return f'"{self.tif}"' if self.tif else "null"

    @cached_property
    def builder_json(self) -> str:
        return f'{{"b":"{BUILDER}","f":{BUILDER_FEE}}}' if self.via_builder else "null"


ALO = Terms("Alo")
GTC = Terms("Gtc")
IOC = Terms("Ioc")
MARKET = Terms("FrontendMarket", "Market")
LIQUIDATION = Terms("LiquidationMarket", "Market")


class Trigger(NamedTuple):
    """A stop's trigger price, and whether the stop fires above or below that price."""

    px: int
    above: bool


@dataclass(slots=True, eq=False)
class SimOrder:
    """A simulated order or stop, which keeps its price and size also as text for fast encoding."""

    market: Market
    user: str
    side: str
    px: int
    sz: int
    terms: Terms
    oid: int
    timestamp_ms: int
    cloid_json: str
    trigger: Trigger | None = None
    trigger_json: str = _NO_TRIGGER
    children: tuple["SimOrder", ...] = ()
    pool_index: int = -1
    px_text: str = field(init=False)
    sz_text: str = field(init=False)
    orig_sz_text: str = field(init=False)

    def __post_init__(self) -> None:
        self.px_text = decimal(self.px, self.market.px_places)
        self.sz_text = self.orig_sz_text = decimal(self.sz, self.market.sz_places)

    def resize(self, sz: int) -> None:
        self.sz = sz
        self.sz_text = decimal(sz, self.market.sz_places)

    def arm(self, trigger: Trigger) -> None:
        """Turns this order into a stop with the given trigger."""
        px_text = decimal(trigger.px, self.market.px_places)
        condition = f"{'above' if trigger.above else 'below'} {px_text.removesuffix('.0')}"
        if self.terms.order_type.startswith("Trailing"):
            condition, px_text = f"Activation {condition}", "0.0"
        else:
            condition = f"Price {condition}"
        self.trigger = trigger
        self.trigger_json = (
            f'"triggerCondition":"{condition}","isTrigger":true,"triggerPx":"{px_text}"'
        )

    def waiting_children(self) -> list["SimOrder"]:
        """Returns the attached stops that have neither fired nor been cancelled."""
        return [child for child in self.children if child.trigger]

    def json(self, opening: bool = False, oid: int = 0) -> str:
        """Returns the order as the node's JSON. A nonzero `oid` is written in place of its own.

        Set `opening` for the order's `open` status, in which its attached stops carry this order's
        oid in place of their own.
        """
        children = ""
        if self.children:
            child_oid = self.oid if opening else 0
            children = ",".join(child.json(oid=child_oid) for child in self.waiting_children())
        terms = self.terms
        return (
            f'{{"coin":"{self.market.coin}","side":"{self.side}","limitPx":"{self.px_text}",'
            f'"sz":"{self.sz_text}","oid":{oid or self.oid},"timestamp":{self.timestamp_ms},'
            f'{self.trigger_json},"children":[{children}],{terms.type_json},'
            f'"origSz":"{self.orig_sz_text}","tif":{terms.tif_json},"cloid":{self.cloid_json}}}'
        )
