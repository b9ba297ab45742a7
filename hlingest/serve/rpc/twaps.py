"""Answers `GetTwaps`, which lists the running TWAP orders from the history index."""

from hlingest.events.index import queries
from hlingest.node.paths import Stream
from hlingest.node.times import NS_PER_MS
from hlingest.serve import twaps
from hlingest.serve.delivery.subscriptions import MissingStreamError
from hlingest.serve.pacing import paced
from hlingest.serve.rpc import requests
from hlingest.serve.rpc.messages import side
from hlingest.serve.view import View
from hlingest.v1 import orderbook_pb2 as pb


async def running_twaps(view: View, request: pb.GetTwapsRequest) -> pb.GetTwapsResponse:
    """Returns the running TWAPs that match a request, and since when the list is complete.

    Raises `MissingStreamError` if no TWAP statuses have been read.
    """
    coins = set(request.coins)
    users = set(requests.users_of(request.users)) if request.users else set()
    await view.events.settle(Stream.TWAPS)
    now_ms = view.books.state.time_ns // NS_PER_MS
    found = await view.events.ask(lambda index: queries.running_twaps(index, None, now_ms))
    if found.twaps.since_ms is None:
        raise MissingStreamError("no TWAP statuses have been read; the node needs --write-fills")
    response = pb.GetTwapsResponse(since_ms=twaps.whole_since_ms(found))
    # While the fills or the TWAP statuses are far behind, any of the TWAPs may have ended.
    if {Stream.FILLS, Stream.TWAPS}.intersection(view.events.far_behind()):
        response.since_ms = max(response.since_ms, view.books.state.time_ns // NS_PER_MS)
    async for twap_id, state, is_waiting in paced(found.value):
        if (not coins or state["coin"] in coins) and (not users or state["user"].lower() in users):
            is_known = twaps.is_executed_known(found, state)
            response.twaps.add(
                twap_id=twap_id,
                coin=state["coin"],
                user=state["user"],
                side=side(state["side"] == "B"),
                sz=state["sz"],
                executed_sz=state["executedSz"] if is_known else None,
                executed_notional=state["executedNtl"] if is_known else None,
                minutes=state["minutes"],
                reduce_only=state["reduceOnly"],
                randomize=state["randomize"],
                timestamp_ms=state["timestamp"],
                waiting=is_waiting,
            )
    return response
