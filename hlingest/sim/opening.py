"""Builds the users and the books that a simulated node starts from."""

from random import Random

from hlingest.sim.book import SimBook
from hlingest.sim.formatting import random_address
from hlingest.sim.ledger import Ledger
from hlingest.sim.markets import activity_weights, apportion, list_markets
from hlingest.sim.profile import Profile
from hlingest.sim.traders import Traders

_ORDERS_PER_USER = 12
_FEWEST_USERS = 16
_HISTORY_MS = 24 * 3_600_000


def empty_books(profile: Profile, ledger: Ledger, rng: Random) -> list[SimBook]:
    """Creates an empty book for each market, and gives its users random starting positions.

    Each book is traded by only a sample of the users, which bounds the number of positions.
    """
    everyone = [random_address(rng) for _ in range(_users_for(profile.resting_orders))]
    weights = activity_weights(profile.books)
    books = []
    for market, orders, stops in zip(
        list_markets(profile.books, rng),
        apportion(profile.resting_orders, weights),
        apportion(profile.stops, weights),
        strict=True,
    ):
        users = rng.sample(everyone, _users_for(orders))
        ledger.open_accounts(market, users)
        books.append(SimBook(market, orders, stops, users))
    return books


def fill_books(books: list[SimBook], traders: Traders, now_ms: int) -> None:
    """Fills empty books with the orders and stops that the simulation starts with.

    Orders near the best prices get `now_ms`, the starting block time, as their timestamp. Deeper
    orders and stops are spread over the day before.
    """
    step_ms = _HISTORY_MS // (1 + sum(book.depth.target + book.stops.target for book in books))
    traders.now_ms = now_ms - _HISTORY_MS
    for book in books:
        for _ in range(book.depth.target):
            traders.now_ms += step_ms
            order = traders.deep_order(book)
            book.add(order, book.depth)
            for child in order.children:
                book.add_stop(child)
        while len(book.stops.orders) < book.stops.target:
            traders.now_ms += step_ms
            book.add_stop(traders.stop(book, close_share=0.0))
    traders.now_ms = now_ms
    for book in books:
        for _ in range(book.quotes.target):
            book.add(traders.quote(book), book.quotes)


def _users_for(orders: int) -> int:
    return max(_FEWEST_USERS, orders // _ORDERS_PER_USER)
