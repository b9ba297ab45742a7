"""Checks what a client asks for."""

from collections.abc import Sequence

import grpc

from hlingest.book.depth import DepthShape
from hlingest.errors import HlingestError, printable
from hlingest.serve.users import normal_user
from hlingest.serve.view import View
from hlingest.v1 import orderbook_pb2 as pb

DEFAULT_DEPTH = 20
MAX_DEPTH = 50_000
MAX_SUBJECTS = 5000
MAX_USERS = 100


class RefusalError(HlingestError):
    def __init__(self, code: grpc.StatusCode, cause: str) -> None:
        super().__init__(cause)
        self.code = code


def invalid(cause: str) -> RefusalError:
    return RefusalError(grpc.StatusCode.INVALID_ARGUMENT, cause)


def not_found(cause: str) -> RefusalError:
    return RefusalError(grpc.StatusCode.NOT_FOUND, cause)


def shape_of(request: pb.GetOrderbookRequest | pb.SubscribeOrderbookRequest) -> DepthShape:
    depth = min(request.depth or DEFAULT_DEPTH, MAX_DEPTH)
    try:
        return DepthShape(depth, request.n_sig_figs, request.mantissa or 1)
    except ValueError as error:
        raise invalid(str(error)) from None


def users_of(users: Sequence[str]) -> list[str]:
    if not 0 < len(users) <= MAX_USERS:
        raise invalid(f"name 1 to {MAX_USERS} users")
    try:
        return list(dict.fromkeys(map(normal_user, users)))
    except ValueError as error:
        raise invalid(str(error)) from None


def require_books(view: View) -> None:
    if view.paused:
        cause = (
            "the books are loading" if view.monitor.publishing else "the circuit breaker is open"
        )
        raise RefusalError(grpc.StatusCode.UNAVAILABLE, cause)


def check_coin(view: View, coin: str) -> str:
    longest = view.settings.max_coin_length
    if not (0 < len(coin) <= longest and coin.isprintable()):
        raise invalid(f"coin '{printable(coin, 80)}' is not 1 to {longest} printable characters")
    if not view.allows(coin):
        raise not_found(f"{coin} is not among this daemon's allowed_coins")
    return coin


def known_coin(view: View, coin: str) -> str:
    check_coin(view, coin)
    require_books(view)
    if not view.state.table.count(coin) and coin not in (served := view.markets_served()):
        twin = next((each for each in served if each.lower() == coin.lower()), None)
        raise not_found(f"no market {coin}" + (f"; did you mean {twin}?" if twin else ""))
    return coin


def coins_of(view: View, coins: Sequence[str], market_ids: Sequence[int] = ()) -> list[str]:
    """Empty for all coins."""
    if len(coins) + len(market_ids) > MAX_SUBJECTS:
        raise invalid(f"a subscription names at most {MAX_SUBJECTS} markets")
    named = list(coins)
    for market_id in market_ids:
        if (coin := view.markets.coin_of(market_id)) is None:
            hint = "" if view.markets.ids else "; ids need --meta or --info-url"
            raise not_found(f"no market has the id {market_id}{hint}")
        named.append(coin)
    return [check_coin(view, coin) for coin in dict.fromkeys(named)]
