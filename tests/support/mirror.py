"""Plain gRPC clients that share no code with the daemon."""

import threading
import zlib
from decimal import Decimal
from functools import lru_cache
from itertools import groupby, islice

import grpc

from hlingest.v1 import orderbook_pb2 as pb
from tests.support.process import wait_for


@lru_cache(maxsize=1 << 14)
def _total(sizes):
    whole, _, fraction = f"{sum(map(Decimal, sizes)):f}".partition(".")
    return f"{whole}.{fraction.rstrip('0') or '0'}"


@lru_cache(maxsize=1 << 14)
def _rank(place):
    side, px = place
    return (0, -Decimal(px)) if side == "B" else (1, Decimal(px))


def levels_of(listing, side, depth=None):
    queues = groupby((each for each in listing if each[0] == side), key=lambda each: each[1])
    sizes = islice(((px, [each[3] for each in queue]) for px, queue in queues), depth)
    return [(px, _total(tuple(each)), len(each)) for px, each in sizes]


def checksum_of(listing):
    """As the proto file describes it."""
    sides = [
        ",".join(f"{px}:{sz}:{n}" for px, sz, n in levels_of(listing, side, 10)) for side in "BA"
    ]
    return zlib.crc32("|".join(sides).encode())


class Listener:
    """Collects a stream's messages on a thread."""

    def __init__(self, call):
        self.call = call
        self.messages = []
        self.error = None
        self.lock = threading.Lock()
        threading.Thread(target=self._listen, daemon=True).start()

    def items(self, field):
        return [item for message in list(self.messages) for item in getattr(message, field)]

    def subscribed(self):
        """Waits for the first message, be it a heartbeat."""
        wait_for(lambda: self.messages or self.error)
        assert not self.error, self.error
        return self

    def on_message(self, message):
        pass

    def _listen(self):
        try:
            for message in self.call:
                with self.lock:
                    self.on_message(message)
                    self.messages.append(message)
        except (grpc.RpcError, AssertionError, LookupError, ValueError) as error:
            self.error = error


class MirrorBook:
    def __init__(self):
        self.queues = {}  # (side, px) -> [[oid, sz], ...]
        self._places = []  # those keys; when sorted, bids then asks, best first
        self._is_sorted = True
        self.last = None

    def apply(self, change):
        order = change.order
        place = ("B" if order.side == pb.SIDE_BID else "A", order.px)
        if place not in self.queues:
            self._places.append(place)
            self._is_sorted = False
        queue = self.queues.setdefault(place, [])
        oids = [oid for oid, _ in queue]
        if change.kind == change.KIND_PLACE:
            assert order.oid not in oids
            at = oids.index(change.before_oid) if change.HasField("before_oid") else len(queue)
            queue.insert(at, [order.oid, order.sz])
        elif change.kind == change.KIND_RESIZE:
            queue[oids.index(order.oid)][1] = order.sz
        else:
            del queue[oids.index(order.oid)]

    def listing(self):
        if not self._is_sorted:
            self._places.sort(key=_rank)
            self._is_sorted = True
        queues = self.queues
        return [(*key, oid, sz) for key in self._places for oid, sz in queues[key]]


class Mirror(Listener):
    """Keeps books from `SubscribeDeltas`, and checks both sequences."""

    def __init__(self, daemon, on_book=lambda coin, book: None, books=None, **request):
        self.books = books or {}
        self.resets = 0
        self._on_book = on_book
        super().__init__(daemon.stub.SubscribeDeltas(pb.SubscribeDeltasRequest(**request)))

    def on_message(self, message):
        assert message.sequence == len(self.messages) + 1
        for update in message.updates:
            if update.reset:
                self.books[update.coin] = MirrorBook()
                self.resets += 1
            book = self.books[update.coin]
            if book.last:
                assert update.sequence == book.last.sequence + (not book.last.more)
            for change in update.changes:
                book.apply(change)
            book.last = update
            if not update.more:
                self._on_book(update.coin, book)

    def has(self, coin, height=0):
        assert not self.error, self.error
        last = coin in self.books and self.books[coin].last
        return last and not last.more and last.height >= height

    def listing(self):
        assert not self.error, self.error
        with self.lock:
            return {coin: found for coin, book in self.books.items() if (found := book.listing())}


class TruthCheck(Mirror):
    """Fails if a book that says `exact` ever differs from the simulator's at its height."""

    def __init__(self, daemon, node):
        self.checked = 0
        self._node = node
        super().__init__(daemon, self._check)

    def _check(self, coin, book):
        if book.last.quality == pb.QUALITY_EXACT:
            expected = self._node.books[book.last.height].get(coin, [])
            assert book.listing() == expected, f"{coin} is wrong at {book.last.height}"
            self.checked += 1


def assert_right(daemon, node, height):
    """Waits for the simulator's books and stops, with the best label that the layout allows."""
    best = (
        pb.QUALITY_APPROXIMATE
        if node.layout == "plain" or len(node.streams) == 1
        else pb.QUALITY_EXACT
    )
    stated = 0 if node.layout == "plain" else height
    wanted = (stated, best, len(node.stops[height]))
    daemon.wait_for_status(lambda status: (status.height, status.quality, status.stops) == wanted)
    mirror = Mirror(daemon)
    wait_for(lambda: mirror.listing() == node.books[height])
    mirror.call.cancel()


def listen(daemon, call, **request):
    return Listener(
        getattr(daemon.stub, call)(getattr(pb, f"{call}Request")(**request))
    ).subscribed()
