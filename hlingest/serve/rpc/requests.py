"""Checks the fields of gRPC requests, and turns them into the daemon's own types."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Protocol

import grpc

from hlingest.book.depth import DepthShape
from hlingest.errors import HlingestError
from hlingest.node.cursor import BEFORE, Cursor, parse_cursors
from hlingest.node.paths import Stream
from hlingest.node.times import NS_PER_MS
from hlingest.serve.served_books import ServedBooks, UnknownCoinError
from hlingest.serve.users import normal_user
from hlingest.v1 import orderbook_pb2 as pb

DEFAULT_DEPTH = 20
MAX_DEPTH = 50_000
MAX_SUBJECTS = 5000
MAX_USERS = 100
_MAX_TIME_MS = 9 * 10**12


class MarketsRequest(Protocol):
    """Any request that selects markets by coin or by market id."""

    @property
    def coins(self) -> Sequence[str]: ...
    @property
    def market_ids(self) -> Sequence[int]: ...


class EventsRequest(Protocol):
    """Any request for events, which says in its oneof `start` where to begin."""

    @property
    def after(self) -> str: ...
    @property
    def from_height(self) -> int: ...
    @property
    def from_time_ms(self) -> int: ...
    def WhichOneof(self, oneof_group: str) -> str | None: ...


class MarketEventsRequest(MarketsRequest, EventsRequest, Protocol):
    """Any request for the events of some markets."""


class FilteredEventsRequest(MarketEventsRequest, Protocol):
    """Any request for the events of some markets and users."""

    @property
    def users(self) -> Sequence[str]: ...


# The address of the client being served, so that one client's queries cannot crowd out another's.
peer: ContextVar[str] = ContextVar("peer", default="")


class RpcRefusalError(HlingestError):
    """Raised to refuse a request with a gRPC status code and a reason."""

    def __init__(self, code: grpc.StatusCode, cause: str) -> None:
        super().__init__(cause)
        self.code = code


def invalid(cause: str) -> RpcRefusalError:
    return RpcRefusalError(grpc.StatusCode.INVALID_ARGUMENT, cause)


def not_found(cause: str) -> RpcRefusalError:
    return RpcRefusalError(grpc.StatusCode.NOT_FOUND, cause)


@contextmanager
def _checking() -> Iterator[None]:
    """Turns `ValueError` into INVALID_ARGUMENT, and `UnknownCoinError` into NOT_FOUND."""
    try:
        yield
    except ValueError as error:
        raise invalid(str(error)) from None
    except UnknownCoinError as error:
        raise not_found(str(error)) from None


@_checking()
def shape_of(request: pb.GetOrderbookRequest | pb.SubscribeOrderbookRequest) -> DepthShape:
    """Returns the depth and price rounding that a request asks for, or refuses invalid ones."""
    depth = min(request.depth or DEFAULT_DEPTH, MAX_DEPTH)
    return DepthShape(depth, request.n_sig_figs, request.mantissa or 1)


@_checking()
def users_of(users: Sequence[str]) -> list[str]:
    """Returns a request's users in lower case, without repeats.

    Refuses the request unless it names 1 to `MAX_USERS` users, all well-formed.
    """
    if not 0 < len(users) <= MAX_USERS:
        raise invalid(f"name 1 to {MAX_USERS} users")
    return list(dict.fromkeys(map(normal_user, users)))


@_checking()
def addresses_of(addresses: Sequence[str], normal: Callable[[str], str] = normal_user) -> list[str]:
    """Returns the addresses that a request filters by, in lower case and without repeats.

    There may be none. `normal` checks and lowers each. Too many addresses, or a malformed one,
    refuse the request.
    """
    if len(addresses) > MAX_SUBJECTS:
        raise invalid(f"a filter names at most {MAX_SUBJECTS} addresses")
    return list(dict.fromkeys(map(normal, addresses)))


def require_books(books: ServedBooks) -> None:
    """Refuses the request as UNAVAILABLE while the books are paused."""
    if books.paused:
        raise RpcRefusalError(grpc.StatusCode.UNAVAILABLE, books.pause_cause)


@_checking()
def known_coin(books: ServedBooks, coin: str) -> str:
    """Returns the coin if its book can be queried now, and otherwise refuses the request."""
    require_books(books)
    return books.check_listed(coin)


@_checking()
def coins_of(books: ServedBooks, coins: Sequence[str], market_ids: Sequence[int] = ()) -> list[str]:
    """Returns the coins that a request names directly or by market id, without repeats.

    An empty result means all coins. Refuses the request if it names too many markets, an unknown
    id, or a coin that is malformed or not allowed.
    """
    if len(coins) + len(market_ids) > MAX_SUBJECTS:
        raise invalid(f"a subscription names at most {MAX_SUBJECTS} markets")
    named = list(coins)
    for market_id in market_ids:
        if (coin := books.markets.coin_of(market_id)) is None:
            hint = "" if books.markets.ids else "; ids need --meta or --info-url"
            raise not_found(f"no market has the id {market_id}{hint}")
        named.append(coin)
    return [books.check_coin(coin) for coin in dict.fromkeys(named)]


def sequences_of(books: ServedBooks, resume: pb.Resume) -> dict[str, int]:
    """Returns the last sequence that a resuming client has of each coin.

    Coins outside `allowed_coins` are left out. Refuses a request that names too many coins.
    """
    if len(resume.sequences) > books.limits.max_markets:
        raise invalid(f"resume names at most {books.limits.max_markets} markets")
    return {
        coin: last for coin, last in resume.sequences.items() if coin and books.limits.allows(coin)
    }


@_checking()
def cursors_of(request: EventsRequest, streams: Sequence[Stream]) -> dict[Stream, Cursor]:
    """Returns the cursor at which a request asks each stream of events to begin.

    The result is empty if the request asks only for new events. An invalid start is refused.
    """
    match request.WhichOneof("start"):
        case "from_height":
            return dict.fromkeys(streams, Cursor(max(request.from_height, 1), 0, BEFORE))
        case "from_time_ms":
            if request.from_time_ms >= _MAX_TIME_MS:
                raise invalid("from_time_ms is in milliseconds since the epoch")
            time_ns = max(request.from_time_ms, 1) * NS_PER_MS
            return dict.fromkeys(streams, Cursor(0, time_ns, BEFORE))
    cursors = parse_cursors(request.after) if request.after else {}
    if cursors and (lacking := [each.label for each in streams if each not in cursors]):
        raise invalid(f"this cursor has no place in the {lacking[0]}; use a response's own cursor")
    return {stream: cursors[stream] for stream in streams if cursors}
