"""The events that the simulator's blocks hold, and clients that collect them."""

import json
import threading
from collections import Counter

from hlingest.client import ClientError
from tests.support.process import wait_for


def trades_in(blocks):
    """Each trade's height, tid and the index of its later leg."""
    found = []
    for block in blocks:
        legs = [json.loads(each)[1] for each in block.fills]
        last = {(leg["coin"], leg["tid"]): index for index, leg in enumerate(legs) if leg["tid"]}
        found += sorted((block.height, index, tid) for (_, tid), index in last.items())
    return found


def fills_in(blocks, users):
    return [
        (block.height, index, fill["oid"], fill["tid"])
        for block in blocks
        for index, (user, fill) in enumerate(map(json.loads, block.fills))
        if user in users
    ]


def statuses_in(blocks, users):
    return [
        (block.height, index, each["order"]["oid"], each["status"])
        for block in blocks
        for index, each in enumerate(map(json.loads, block.statuses))
        if each["user"] in users
    ]


def busiest_users(blocks, count):
    users = Counter(json.loads(each)[0] for block in blocks for each in block.fills)
    return [user for user, _ in users.most_common(count)]


def places(trades):
    return [(each.height, each.index, each.tid) for each in trades]


class Collector:
    """Runs one of the Python client's loops on a thread, until `stop` and one more item."""

    def __init__(self, loop):
        self.items = []
        self.error = None
        self._is_stopped = False
        threading.Thread(target=self._collect, args=[loop], daemon=True).start()

    def wait_for(self, count):
        """Waits for that many items, for as long as more keep coming."""
        while (had := len(self.items)) < count and not self.error:
            wait_for(lambda: len(self.items) > had or self.error)
        assert not self.error, self.error
        return self.items

    def stop(self):
        self._is_stopped = True

    def _collect(self, loop):
        try:
            for item in loop:
                if self._is_stopped:
                    return
                self.items.append(item)
        except ClientError as error:
            self.error = error
