"""Serves stop orders over gRPC, as a stream of changes and as a query with pages."""

import asyncio
import contextlib
import heapq
import math
import secrets
from array import array
from collections import Counter
from collections.abc import AsyncIterator, Callable, Container, Iterable, Iterator
from dataclasses import dataclass
from itertools import groupby, islice
from weakref import WeakValueDictionary

from hlingest.book.ratings import UNRATED, Rater, Rating
from hlingest.book.stop_table import StopChange
from hlingest.node.events import Order
from hlingest.serve.delivery.changes import ChangesChannel
from hlingest.serve.delivery.topic import AppliedBlock, SubjectPayload
from hlingest.serve.pacing import in_slices, paced
from hlingest.serve.rpc import requests
from hlingest.serve.rpc.messages import Fields, parts, side, stop_fields
from hlingest.serve.rpc.wire import as_item
from hlingest.serve.served_books import ServedBooks
from hlingest.v1 import orderbook_pb2 as pb

_DEFAULT_PAGE = 100
_MAX_PAGE = 1000
_KEPT_QUERIES = 32  # for all clients together
_WIDE_SEARCHES = 4  # searches of all stops at once; each client runs one search at a time
_RUN_STOPS = 1000  # how many stops are sorted without a pause, before the runs are merged
# These causes are hlingest's own. No status of the node says that a child order has stopped
# waiting for its parent, or now waits for another order.
_RELEASED, _MOVED = "parentFilled", "parentModified"

StopsRequest = pb.GetStopOrdersRequest


@dataclass(frozen=True)
class StopOrders(ChangesChannel):
    """The gRPC channel that sends each coin's stop orders, and then their adds and removes."""

    async def snapshot(self, books: ServedBooks, subject: str) -> AsyncIterator[bytes]:
        stops = books.state.stops
        adds = (StopChange(True, stop, "") for stop in stops.of_coin(subject))
        parent_of = stops.families.parents_by_child().get
        for payload in _updates(books, subject, adds, stops.count(subject), parent_of, reset=True):
            yield payload

    def on_block(
        self, books: ServedBooks, applied: AppliedBlock, subjects: Container[str]
    ) -> Iterator[SubjectPayload]:
        lowered = filter(applied.update.is_lowered, applied.coins) if applied.update.lowered else ()
        by_coin: dict[str, list[StopChange]] = {coin: [] for coin in lowered}
        for change in applied.update.stop_changes:
            by_coin.setdefault(change.order.coin, []).append(change)
        added = {change.order.oid for change in applied.update.stop_changes if change.added}
        parent_of = books.state.stops.families.parent_of
        for stop in applied.update.released_stops:
            if stop.oid not in added:
                cause = _MOVED if parent_of(stop.oid) else _RELEASED
                remove_then_add = (StopChange(is_added, stop, cause) for is_added in (False, True))
                by_coin.setdefault(stop.coin, []).extend(remove_then_add)
        for coin, changes in by_coin.items():
            if coin in subjects:
                for payload in _updates(books, coin, iter(changes), len(changes), parent_of):
                    yield coin, payload


def _updates(
    books: ServedBooks,
    coin: str,
    changes: Iterator[StopChange],
    count: int,
    parent_of: Callable[[int], int | None],
    reset: bool = False,
) -> Iterator[bytes]:
    """Encodes `count` changes to a coin's stops as `StopUpdate` payloads, a batch in each.

    `parent_of` gives the order that a stop waits for, by oid. `reset` flags a snapshot.
    """
    head: Fields = {"coin": coin, "height": books.height, "quality": books.quality(coin)}
    head["stops_unknown"] = books.state.stops_unknown
    for part, is_first, more in parts(books, count, reset):
        fields = [
            {"added": added, "stop": stop_fields(stop, parent_of(stop.oid)), "cause": cause}
            for added, stop, cause in islice(changes, len(part))
        ]
        update = pb.StopUpdate(**head, reset=is_first, more=more, changes=fields)
        yield as_item(update.SerializeToString())


class StopQueries:
    """The handler of `GetStopOrders`, which searches the stops and returns them in pages.

    It keeps each query's sorted oids, so that paging neither repeats nor skips a stop as the mid
    price moves.
    """

    def __init__(self, books: ServedBooks) -> None:
        self._books = books
        self._kept: dict[str, array[int]] = {}  # by query id, its sorted oids
        self._owners: dict[str, str] = {}  # by query id, its client; least recently used first
        self._wide_searches = asyncio.Semaphore(_WIDE_SEARCHES)
        self._turns: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()  # by client

    async def page(self, request: StopsRequest) -> pb.GetStopOrdersResponse:
        """Returns the first page of a new search, or the page that the request's token names."""
        books = self._books
        requests.require_books(books)
        name, _, offset = request.page_token.partition(":")
        if not request.page_token:
            is_wide = not (request.coin or request.user)
            async with (
                self._turns.setdefault(requests.peer.get(), asyncio.Lock()),
                self._wide_searches if is_wide else contextlib.nullcontext(),
            ):
                name, start, oids = secrets.token_hex(8), 0, await self._search(request)
        elif name in self._kept and offset.isascii() and offset.isdigit() and len(offset) < 10:
            start, oids = int(offset), self._kept[name]
        else:
            raise requests.invalid("the page token is unknown or has expired; ask again without it")
        end = start + min(request.page_size or _DEFAULT_PAGE, _MAX_PAGE)
        if end < len(oids):
            self._keep(name, oids)
        stops = list(filter(None, map(books.state.stops.get, oids[start:end])))
        ratings = {stop.oid: rating async for stop, rating in self._rated(sorted(stops))}
        return pb.GetStopOrdersResponse(
            stops=[
                {
                    "stop": stop_fields(each, books.state.stops.families.parent_of(each.oid)),
                    "quality": books.quality(each.coin),
                }
                | ratings[each.oid]._asdict()
                for each in stops
            ],
            next_page_token=f"{name}:{end}" if end < len(oids) else "",
            total=len(oids),
            height=books.height,
            stops_unknown=books.state.stops_unknown,
        )

    def _keep(self, name: str, oids: "array[int]") -> None:
        """Keeps a query's oids for its later pages, under the query's id `name`.

        If too many queries are kept, the client that has the most loses its least recently used
        query.
        """
        self._owners.pop(name, None)
        self._kept[name], self._owners[name] = oids, requests.peer.get()
        if len(self._kept) > _KEPT_QUERIES:
            counts = Counter(self._owners.values())
            oldest = max(self._owners, key=lambda each: counts[self._owners[each]])
            del self._kept[oldest], self._owners[oldest]

    async def _search(self, request: StopsRequest) -> "array[int]":
        """Returns the oids of the stops that pass a request's filters, in the order it asks for."""
        books, stops = self._books, self._books.state.stops
        if request.sort not in StopsRequest.Sort.values() or request.side not in pb.Side.values():
            raise requests.invalid("the sort or the side is unknown")
        coins = [requests.known_coin(books, request.coin)] if request.coin else stops.coins()
        candidates: Iterable[Order] = (stop for coin in coins for stop in stops.of_coin(coin))
        if request.user:
            owned = stops.of_user(*requests.users_of([request.user]))
            candidates = sorted(stop for stop in owned if request.coin in ("", stop.coin))
        ranked = [
            (_rank(rating, request.sort), stop.oid)
            async for stop, rating in self._rated(candidates)
            if request.side in (pb.SIDE_UNSPECIFIED, side(stop.is_bid))
            and _within(rating.notional, request, "notional")
            and _within(rating.distance_bps, request, "distance_bps")
        ]
        starts = paced(range(0, len(ranked), _RUN_STOPS))
        runs = [sorted(ranked[start : start + _RUN_STOPS]) async for start in starts]
        return array("q", [oid async for _, oid in paced(heapq.merge(*runs))])

    async def _rated(self, by_coin: Iterable[Order]) -> AsyncIterator[tuple[Order, Rating]]:
        """Yields each stop with its estimated value, distance from the mid price, and slippage.

        It pauses between batches, so that live blocks are not delayed.
        """
        async for batch in in_slices(self._ratings(by_coin), self._books.monitor.give_way):
            for each in batch:
                yield each

    def _ratings(self, by_coin: Iterable[Order]) -> Iterator[tuple[Order, Rating]]:
        """Yields each stop with its value, distance and slippage, estimated from its coin's book.

        The stops must come grouped by coin. A stop that waits for a parent order gets no estimates.
        """
        for coin, stops in groupby(by_coin, lambda stop: stop.coin):
            rater = Rater(self._books.state.table, coin)
            for stop in stops:
                is_waiting = self._books.state.stops.families.parent_of(stop.oid) is not None
                yield stop, UNRATED if is_waiting else rater.rate(stop)


def _within(figure: float | None, request: StopsRequest, name: str) -> bool:
    """Returns whether a stop's figure is within the request's `min_<name>` and `max_<name>`.

    Only bounds that are set apply. A figure of None, which could not be estimated, fails them.
    """
    bounds = [(f"min_{name}", -1), (f"max_{name}", 1)]
    return all(
        figure is not None and sign * figure <= sign * getattr(request, field)
        for field, sign in bounds
        if request.HasField(field)
    )


def _rank(rating: Rating, sort: int) -> float:
    """Returns a stop's sort key for the order that `sort` names.

    The orders are nearest to the mid price first, largest slippage first, and largest risk
    (slippage divided by distance) first. A stop that lacks the chosen estimate sorts last.
    """
    if sort in (StopsRequest.SORT_UNSPECIFIED, StopsRequest.SORT_DISTANCE):
        return math.inf if rating.distance_bps is None else rating.distance_bps
    figure = rating.slippage_bps if sort == StopsRequest.SORT_SLIPPAGE else rating.risk
    return math.inf if figure is None else -figure
