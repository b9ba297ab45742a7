"""`POST /info`, answered from our own state. Nothing is forwarded to the node."""

from itertools import chain

import orjson
from aiohttp import web
from pydantic import BaseModel, ValidationError

from hlingest.book.families import with_children
from hlingest.errors import printable
from hlingest.node.convert import order_json
from hlingest.node.problems import describe
from hlingest.serve.pacing import in_slices
from hlingest.serve.users import normal_user
from hlingest.serve.view import UnknownCoinError, View
from hlingest.serve.web import shapes
from hlingest.serve.web.shapes import BookOptions, WithheldError

_OF_MARKETS = ("meta", "spotMeta", "perpDexs")
_OF_BOOKS = ("l2Book", "allMids", "openOrders", "frontendOpenOrders")


class _Request(BaseModel):
    type: str
    user: str = ""
    dex: str | None = None


async def serve_info(view: View, request: web.Request) -> web.Response:
    body = await request.read()
    await view.monitor.query_turn()
    try:
        asked = _Request.model_validate_json(body)
        if asked.type not in _OF_MARKETS + _OF_BOOKS:
            served = ", ".join(_OF_MARKETS + _OF_BOOKS)
            raise ValueError(f"hlingest does not answer '{printable(asked.type)}', only {served}")
        answer = (
            _of_markets(view, asked)
            if asked.type in _OF_MARKETS
            else await _of_books(view, asked, body)
        )
    except ValidationError as error:
        raise web.HTTPUnprocessableEntity(text=describe(error)) from None
    except (ValueError, UnknownCoinError) as error:
        raise web.HTTPUnprocessableEntity(text=str(error)) from None
    except WithheldError as error:
        raise web.HTTPServiceUnavailable(text=str(error)) from None
    return web.Response(body=orjson.dumps(answer), content_type="application/json")


def _of_markets(view: View, asked: _Request) -> object:
    markets = view.markets
    if asked.dex and markets.metas and asked.dex not in markets.metas:
        raise ValueError(f"there is no dex '{printable(asked.dex)}'")
    answers = {"meta": markets.metas.get(asked.dex or ""), "spotMeta": markets.spot_meta}
    answer = answers.get(asked.type, markets.perp_dexs)
    if answer is None:  # a made-up one would give a bot the wrong asset ids
        raise WithheldError(f"{asked.type} is not known; run hlingest with --meta or --info-url")
    return answer


async def _of_books(view: View, asked: _Request, body: bytes) -> object:
    if view.paused:
        raise WithheldError(view.pause_cause)
    if asked.type == "allMids":
        return shapes.all_mids(view, asked.dex or "")
    if asked.type == "l2Book":
        options = BookOptions.model_validate_json(body)
        view.check_listed(options.coin)
        coin, moment = options.coin, view.moment(options.coin)
        shapes.require_sound(view, coin)
        levels = shapes.l2_levels(coin, moment, options.shape())
        return orjson.Fragment(shapes.book(view, coin, moment, levels))
    user, state = normal_user(asked.user), view.state
    for book in (None, *state.qualities.single):
        shapes.require_sound(view, book)
    frozen = chain(state.table.of_user(user), state.stops.of_user(user))
    children = state.stops.families.freeze() if asked.type != "openOrders" else {}
    shape = shapes.basic_order if asked.type == "openOrders" else order_json
    entries = (
        (order.oid, bytes(memoryview(orjson.dumps(shape(with_children(order, children))))))
        for order in frozen
        if not asked.dex or order.coin.startswith(f"{asked.dex}:")
    )
    found = [each async for some in in_slices(entries, view.monitor.give_way) for each in some]
    return orjson.Fragment(b"[%b]" % b",".join(text for _, text in sorted(found, reverse=True)))
