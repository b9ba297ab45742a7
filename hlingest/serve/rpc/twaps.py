"""`GetTwaps`."""

from hlingest.serve.delivery.subscriptions import MissingStreamError
from hlingest.serve.pacing import paced
from hlingest.serve.rpc import requests
from hlingest.serve.rpc.messages import side
from hlingest.serve.view import View
from hlingest.v1 import orderbook_pb2 as pb


async def running_twaps(view: View, request: pb.GetTwapsRequest) -> pb.GetTwapsResponse:
    twaps, coins = view.past.twaps, set(request.coins)
    users = set(requests.users_of(request.users)) if request.users else set()
    if twaps.since_ms is None:
        raise MissingStreamError("no TWAP statuses have been read; the node needs --write-fills")
    response = pb.GetTwapsResponse(since_ms=twaps.since_ms)
    async for twap_id, state, is_known in paced(twaps.running()):
        if (not coins or state["coin"] in coins) and (not users or state["user"].lower() in users):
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
            )
    return response
