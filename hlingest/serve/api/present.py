"""Answers the info requests about the current markets, books and open orders."""

from itertools import chain
from typing import Any, cast

import orjson
from pydantic import BaseModel

from hlingest.book.families import with_children
from hlingest.book.quality import Quality
from hlingest.errors import printable
from hlingest.events.errors import UncoveredError
from hlingest.node.convert import order_json
from hlingest.serve.api import shapes
from hlingest.serve.api.answer import Answer
from hlingest.serve.api.shapes import BookOptions, Json, WithheldError
from hlingest.serve.pacing import in_slices
from hlingest.serve.served_books import UnknownCoinError
from hlingest.serve.users import normal_user
from hlingest.serve.view import View

# The fields of an asset context that the node's files do not have. They are answered as null.
_EITHER_CONTEXT = ("prevDayPx", "dayNtlVlm", "dayBaseVlm", "markPx")
_PERP_CONTEXT = (*_EITHER_CONTEXT, "funding", "openInterest", "premium", "oraclePx", "impactPxs")
_SPOT_CONTEXT = (*_EITHER_CONTEXT, "circulatingSupply", "totalSupply")
_MAX_PAIRS = 100_000


class _PresentRequest(BaseModel):
    type: str
    user: str = ""
    dex: str | None = None


async def markets(view: View, request: Json) -> Answer:
    """Answers `meta`, `allPerpMetas`, `spotMeta` and `perpDexs` from the known market lists."""
    asked, known = _PresentRequest.model_validate(request), view.markets
    if asked.type == "allPerpMetas":
        return Answer.of([_meta(view, dex) for dex in _known(known.dexs or None, asked.type)])
    if asked.type == "meta":
        return Answer.of(_meta(view, asked.dex or ""))
    answer = known.spot_meta if asked.type == "spotMeta" else known.perp_dexs
    return Answer.of(_known(answer, asked.type))


async def perp_contexts(view: View, request: Json) -> Answer:
    """Answers `metaAndAssetCtxs` in part: a perp's current market data has only its mid price."""
    dex = _PresentRequest.model_validate(request).dex or ""
    meta, mids = _meta(view, dex), _mids(view, dex)
    contexts = [
        dict.fromkeys(_PERP_CONTEXT) | {"midPx": mids.get(each["name"])}
        for each in meta["universe"]
    ]
    return Answer.of([meta, contexts], is_partial=True)


async def spot_contexts(view: View, request: Json) -> Answer:
    """Answers `spotMetaAndAssetCtxs` in part: each pair's context has only its name and mid price.

    A context is a pair's current market data. Its position in the answer is the pair's `index`
    field, which differs from the pair's position in the `universe` list of `spotMeta`.
    """
    meta, mids = _known(view.markets.spot_meta, "spotMeta"), _mids(view, "")
    names = {pair["index"]: pair["name"] for pair in meta["universe"]}
    pair_count = min(max(names, default=-1) + 1, _MAX_PAIRS)
    coins = (names.get(index, f"@{index}") for index in range(pair_count))
    contexts = [
        dict.fromkeys(_SPOT_CONTEXT) | {"midPx": mids.get(coin), "coin": coin} for coin in coins
    ]
    return Answer.of([meta, contexts], is_partial=True)


async def all_mids(view: View, request: Json) -> Answer:
    dex = _PresentRequest.model_validate(request).dex
    _require_dex(view, dex)
    return Answer.of(_mids(view, dex), is_partial=lacks_orders(view))


async def l2_book(view: View, request: Json) -> Answer:
    """Answers `l2Book` with a coin's price levels, or with null if the coin is not listed."""
    options = BookOptions.model_validate(request)
    coin, shape = served_coin(view, options.coin), options.shape()
    require_books(view)
    try:
        view.books.check_listed(coin)
    except UnknownCoinError:
        return Answer.of(None)
    shapes.require_sound(view.books, coin)
    shown_book = view.books.shown_book(coin)
    book = shapes.book(view.books, coin, shown_book, shapes.l2_levels(coin, shown_book, shape))
    return Answer(book, is_partial=view.books.quality(coin) is Quality.PARTIAL)


async def open_orders(view: View, request: Json) -> Answer:
    """Answers `openOrders` and `frontendOpenOrders` with a user's orders, newest first."""
    asked, state = _PresentRequest.model_validate(request), view.books.state
    user = normal_user(asked.user)
    require_books(view)
    _require_dex(view, asked.dex)
    for book in (None, *(coin for coin in state.qualities.single if shapes.is_in(coin, asked.dex))):
        shapes.require_sound(view.books, book)
    frozen = chain(state.table.of_user(user), state.stops.of_user(user))
    children = state.stops.families.freeze() if asked.type != "openOrders" else {}
    shape = shapes.basic_order if asked.type == "openOrders" else order_json
    entries = (
        (order.oid, bytes(memoryview(orjson.dumps(shape(with_children(order, children))))))
        for order in frozen
        if shapes.is_in(order.coin, asked.dex)
    )
    found = [each async for some in in_slices(entries, view.monitor.give_way) for each in some]
    body = b"[%b]" % b",".join(text for _, text in sorted(found, reverse=True))
    return Answer(body, is_partial=lacks_orders(view) or state.stops_unknown)


def require_books(view: View) -> None:
    """Raises `WithheldError` if the serving of books is paused."""
    if view.books.paused:
        raise WithheldError(view.books.pause_cause)


def served_coin(view: View, coin: str) -> str:
    """Returns the coin that a request names, after checking it.

    Raises `ValueError` for a malformed name, and `UncoveredError` if it is outside `allowed_coins`.
    """
    try:
        return view.books.check_coin(coin)
    except UnknownCoinError as error:
        raise UncoveredError(str(error)) from None


def lacks_orders(view: View) -> bool:
    """Returns whether a list of a user's open orders may be incomplete.

    It may be if `allowed_coins` leaves coins out, or if the books began without a snapshot.
    """
    return bool(view.limits.allowed_coins) or view.books.state.qualities.shared is Quality.PARTIAL


def _require_dex(view: View, dex: str | None) -> None:
    """Raises `UncoveredError` if a dex is known not to exist.

    An empty answer would look like that of a real dex with no activity.
    """
    metas = view.markets.metas
    if not dex or dex in shapes.ALL_DEXS or not metas or dex in metas:
        return
    if not any(shapes.is_in(coin, dex) for coin in view.books.state.table.coins()):
        raise UncoveredError(f"there is no dex '{printable(dex)}'")


def _mids(view: View, dex: str | None) -> dict[str, str]:
    require_books(view)
    return shapes.all_mids(view.books, dex)


def _meta(view: View, dex: str) -> Json:
    metas = view.markets.metas
    if dex and metas and dex not in metas:
        raise UncoveredError(f"there is no dex '{printable(dex)}'")
    return cast(Json, _known(metas.get(dex), "meta"))


def _known(answer: object, name: str) -> Any:  # noqa: ANN401
    """Returns market metadata unchanged. If it is None, raises `WithheldError` with its `name`."""
    if answer is None:  # made-up metadata would give a bot the wrong asset ids
        raise WithheldError(f"{name} is not known; run hlingest with --meta or --info-url")
    return answer
