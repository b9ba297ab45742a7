"""The gRPC channel of accounts."""

from collections.abc import AsyncIterator, Container, Iterator
from dataclasses import dataclass

from hlingest.engine.fills import Fills
from hlingest.errors import InputError
from hlingest.node.paths import Stream
from hlingest.serve.delivery.changes import Changes
from hlingest.serve.delivery.topic import Piece, Tick
from hlingest.serve.rpc.messages import (
    Fields,
    liquidation_fields,
    order_fields,
    parts,
    side,
    stop_fields,
)
from hlingest.serve.rpc.wire import as_item
from hlingest.serve.users import fills_of, position_after, statuses_of
from hlingest.serve.view import View
from hlingest.v1 import orderbook_pb2 as pb


@dataclass(frozen=True)
class Accounts(Changes):
    by_coin = False
    needs = Stream.FILLS

    async def snapshot(self, view: View, subject: str) -> AsyncIterator[bytes]:
        state, height, quality = view.state, view.height, view.state.qualities.worst()
        orders = sorted(state.table.of_user(subject), key=lambda order: order.oid)
        parent_of, stops_unknown = state.stops.families.parent_of, state.stops_unknown
        stops = [stop_fields(stop, parent_of(stop.oid)) for stop in state.stops.of_user(subject)]
        holdings = await _holdings(view, subject)
        for part, reset, more in parts(view, max(len(orders), len(stops)), True):
            some = slice(part.start, part.stop)
            snapshot = {
                "reset": reset,
                "more": more,
                "quality": quality,
                "orders": [
                    {"coin": each.coin, "order": order_fields(each)} for each in orders[some]
                ],
                "stops": stops[some],
                "stops_unknown": stops_unknown,
                **({} if more else holdings),
            }
            yield _event(subject, height, snapshot=snapshot)

    def on_block(self, view: View, tick: Tick, subjects: Container[str]) -> Iterator[Piece]:
        for user, (name, time_ns, order, _, _) in statuses_of(tick.update.statuses, subjects):
            about = (
                {"stop": stop_fields(order, view.state.stops.families.parent_of(order.oid))}
                if order.is_trigger
                else {"order": order_fields(order)}
            )
            status = {"coin": order.coin, "status": name, "time_ns": time_ns, **about}
            yield user, _event(user, view.height, status=status)

    def on_fills(self, view: View, fills: Fills, subjects: Container[str]) -> Iterator[Piece]:
        for user, fill in fills_of(fills, subjects):
            fields = {
                **{name: fill.get(name) for name in _SAME_NAMES},
                "time_ms": fill["time"],
                "side": side(fill["side"] == "B"),
                "position": position_after(fill),
                "closed_pnl": fill.get("closedPnl"),
                "fee_token": fill.get("feeToken"),
                "liquidation": liquidation_fields(fill),
            }
            yield user, _event(user, fills.height, fill=fields)


_SAME_NAMES = ("coin", "oid", "tid", "px", "sz", "crossed", "dir", "fee", "cloid", "hash")


def _event(user: str, height: int, **event: Fields) -> bytes:
    return as_item(pb.AccountEvent(user=user, height=height, **event).SerializeToString())


async def _holdings(view: View, user: str) -> Fields:
    unknown = "positions are unknown until a fill"
    if view.info is None:
        return {"holdings_note": f"{unknown}: hlingest runs without --info-url"}
    try:
        positions, balances = await view.info.holdings(user, list(view.markets.metas) or [""])
    except InputError as error:
        return {"holdings_note": f"{unknown}: {error}"}
    return {
        "holdings_known": True,
        "positions": [
            {"coin": each["coin"], "sz": each["szi"], "entry_px": each.get("entryPx")}
            for each in positions
        ],
        "balances": [
            {"token": each["coin"], "total": each["total"], "hold": each["hold"]}
            for each in balances
        ],
    }
