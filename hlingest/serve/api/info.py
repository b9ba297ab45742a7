"""Answers each info request from the first source that can: hlingest, the node or upstream."""

from collections.abc import Awaitable, Callable
from typing import Any

import aiohttp
import orjson
from aiohttp import web
from pydantic import BaseModel, ValidationError

from hlingest.config import ForwardSettings
from hlingest.errors import printable
from hlingest.events.errors import NotYetError, UncoveredError
from hlingest.node.markets import dex_of
from hlingest.node.problems import describe
from hlingest.serve.api import history, ledger, present
from hlingest.serve.api.answer import Answer, HttpRefusalError
from hlingest.serve.api.forward import NODE_TYPES, Allowance, Server, Upstream
from hlingest.serve.api.shapes import ALL_DEXS, Json, WithheldError
from hlingest.serve.hub import Hub
from hlingest.serve.view import View

_PRESENT = {
    **dict.fromkeys(("meta", "spotMeta", "perpDexs", "allPerpMetas"), present.markets),
    **dict.fromkeys(("openOrders", "frontendOpenOrders"), present.open_orders),
    "metaAndAssetCtxs": present.perp_contexts,
    "spotMetaAndAssetCtxs": present.spot_contexts,
    "allMids": present.all_mids,
    "l2Book": present.l2_book,
}
_HISTORY: dict[str, Callable[[View, Json], Awaitable[Answer | None]]] = {
    "recentTrades": history.recent_trades,
    "candleSnapshot": history.candle_snapshot,
    "userFills": history.user_fills,
    "userFillsByTime": history.user_fills_by_time,
    "userTwapSliceFills": history.twap_slice_fills,
    "userTwapSliceFillsByTime": history.twap_slice_fills_by_time,
    "orderStatus": history.order_status,
    "twapHistory": history.twap_history,
    "userFunding": ledger.user_funding,
    "userNonFundingLedgerUpdates": ledger.user_ledger_updates,
}
OWN_REQUESTS = frozenset({*_PRESENT, *_HISTORY})
# Without a dex, we answer these for all dexes, and other sources for the first alone.
_BY_DEX = ("openOrders", "frontendOpenOrders", "allMids")
_SOURCE = "X-Hlingest-Source"


class _InfoRequest(BaseModel):
    type: str


class InfoEndpoint:
    """The `/info` endpoint, which answers requests from hlingest's state or forwards them."""

    def __init__(self, hub: Hub, settings: ForwardSettings, session: aiohttp.ClientSession) -> None:
        self._hub = hub
        self._node = self._upstream = None
        if settings.info_url and settings.node_requests_per_s:
            allowance = Allowance(settings.node_requests_per_s, 1)
            self._node = Server("node", settings.info_url, allowance, session)
        if settings.upstream_url:
            self._upstream = Upstream(
                settings.upstream_url, settings.upstream_weight_per_minute, session
            )

    async def serve(self, request: web.Request) -> web.Response:
        """Answers a POST to `/info`, with headers for the source and for a partial answer."""
        try:
            answer = await self.answer(orjson.loads(await request.read()))
        except orjson.JSONDecodeError as error:
            return web.Response(
                status=422, text=f"Invalid JSON: {error}", headers={_SOURCE: "hlingest"}
            )
        except HttpRefusalError as refusal:
            return web.Response(
                status=refusal.status, text=str(refusal), headers={_SOURCE: refusal.source}
            )
        headers = {_SOURCE: answer.source}
        if answer.is_partial:
            headers["X-Hlingest-Partial"] = (
                f"since {answer.since_ms}" if answer.since_ms else "true"
            )
        return web.Response(body=answer.body, content_type="application/json", headers=headers)

    async def answer(self, request: Json) -> Answer:
        """Returns the best answer to an info request that hlingest, the node or upstream has.

        A partial answer of hlingest's is used only if no other source answers. Without any answer
        it raises `HttpRefusalError`, with hlingest's own reason if there is one, since that
        explains most, or else with that of the last server asked.
        """
        await self._hub.view.monitor.query_turn()
        own, refusal = None, None
        try:
            kind = _InfoRequest.model_validate(request).type
            if kind.lower() == "filesnapshot":  # it writes files on the node's host
                raise ValueError("hlingest does not answer 'fileSnapshot', nor pass it on")
            orjson.dumps(request)  # refuses a request that could not be encoded to forward it
            own = await self._own_answer(kind, request)
        except ValidationError as error:
            raise HttpRefusalError(422, describe(error)) from None
        except (ValueError, orjson.JSONEncodeError) as error:
            raise HttpRefusalError(422, str(error)) from None
        except UncoveredError as error:
            refusal = HttpRefusalError(422, f"{error}{self._hint}")
        except (WithheldError, NotYetError) as error:
            refusal = HttpRefusalError(503, str(error))
        if own and not own.is_partial:
            return own
        needs = "info_url or upstream_url" if kind in NODE_TYPES else "upstream_url"
        last = HttpRefusalError(
            422, f"hlingest does not answer '{printable(kind)}' without {needs}"
        )
        for server in self._servers(kind):
            try:
                if kind in _BY_DEX and request.get("dex") in ALL_DEXS:
                    return await self._ask_for_each_dex(server, request)
                return await server.ask(request)
            except HttpRefusalError as error:
                last = error
        if own:
            return own
        raise refusal or last

    async def _ask_for_each_dex(self, server: Server, request: Json) -> Answer:
        """Forwards a request once for each dex, and joins the answers into one."""
        view = self._hub.view
        dexs = sorted({"", *view.markets.dexs, *map(dex_of, view.books.state.coins())})
        of_first = {name: value for name, value in request.items() if name != "dex"}
        first, *others = [
            await server.ask(of_first | ({"dex": dex} if dex else {})) for dex in dexs
        ]
        # Without the node's list, a dex is known only by its orders, which books can lack.
        is_partial = not view.markets.dexs and present.lacks_orders(view)
        body = first.body
        if others:
            body = _join_dex_answers([orjson.loads(each.body) for each in (first, *others)])
        return first._replace(body=body, is_partial=is_partial)

    @property
    def _hint(self) -> str:
        return "" if self._upstream else "; with upstream_url it would be passed on"

    async def _own_answer(self, kind: str, request: Json) -> Answer | None:
        """Answers a request from hlingest's own state. Returns None for a type it cannot serve."""
        if kind in _PRESENT:
            return await _PRESENT[kind](self._hub.view, request)
        return await _HISTORY[kind](self._hub.view, request) if kind in _HISTORY else None

    def _servers(self, kind: str) -> list[Server]:
        """Returns the servers to which a type of request may be forwarded, in the order to try."""
        # A node that lags knows no better than we do. Its webData2 lacks the asset contexts.
        node = self._node if kind in NODE_TYPES and not self._hub.view.monitor.lagging else None
        servers = (self._upstream, node) if kind == "webData2" else (node, self._upstream)
        return [each for each in servers if each]


def _join_dex_answers(answers: list[Any]) -> bytes:
    """Merges the answers for several dexes: mids into one object, or orders newest first."""
    try:
        if isinstance(answers[0], dict):
            return orjson.dumps({coin: mid for each in answers for coin, mid in each.items()})
        orders = [order for each in answers for order in each]
        return orjson.dumps(sorted(orders, key=lambda order: -order["oid"]))
    except (AttributeError, LookupError, TypeError):
        raise HttpRefusalError(
            502, "a source's answer for one dex is not of the usual shape"
        ) from None
