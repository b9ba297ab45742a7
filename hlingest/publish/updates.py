"""Splits a daemon's deltas response into one update for each book, leaving the changes encoded."""

from typing import NamedTuple

from hlingest.native import compiled
from hlingest.v1 import orderbook_pb2 as pb


class CoinUpdate(NamedTuple):
    """A daemon's `BookUpdate`, with its main fields decoded and its changes still encoded.

    The update is stored in NATS as `head + changes`. `head` omits the `reset` and `more` flags,
    which the publisher sets anew for each NATS message.
    """

    coin: str
    height: int
    sequence: int  # the daemon's
    quality: int
    time_ns: int
    receive_ns: int
    is_reset: bool
    has_more: bool
    head: bytes  # the encoded fields that all daemons give alike, with the height as the sequence
    changes: bytes
    change_count: int


def read_response(response: bytes) -> tuple[pb.SubscribeDeltasResponse, list[CoinUpdate]]:
    """Splits an encoded deltas response into the response without updates, and the updates."""
    if not compiled:
        return read_response_in_python(response)
    rest, updates = compiled.split_updates(response, CoinUpdate)
    return pb.SubscribeDeltasResponse.FromString(rest), updates


def read_response_in_python(response: bytes) -> tuple[pb.SubscribeDeltasResponse, list[CoinUpdate]]:
    """Splits an encoded deltas response as `read_response` does, without compiled code."""
    message = pb.SubscribeDeltasResponse.FromString(response)
    updates = list(map(_coin_update_of, message.updates))
    message.ClearField("updates")
    return message, updates


def _coin_update_of(update: pb.BookUpdate) -> CoinUpdate:
    head = pb.BookUpdate()
    head.CopyFrom(update)
    head.sequence, head.receive_time_ns, head.reset, head.more = update.height, 0, False, False
    head.ClearField("changes")
    return CoinUpdate(
        coin=update.coin,
        height=update.height,
        sequence=update.sequence,
        quality=update.quality,
        time_ns=update.block_time_ns,
        receive_ns=update.receive_time_ns,
        is_reset=update.reset,
        has_more=update.more,
        head=head.SerializeToString(),
        changes=pb.BookUpdate(changes=update.changes).SerializeToString(),
        change_count=len(update.changes),
    )
