"""`hlingest run`, noting when each block's books are updated and how long collections take."""

import atexit
import gc
import json
import os
import sys
import time
from pathlib import Path

from hlingest.cli import main
from hlingest.events.index.history import HistoryIndex
from hlingest.serve.hub import Hub

updated, collections = [], []
publish = Hub.publish


def noting_publish(hub, update, receive_ns):
    updated.append((update.height, time.monotonic()))
    publish(hub, update, receive_ns)


if __name__ == "__main__":
    out = Path(sys.argv.pop(1))
    Hub.publish = noting_publish
    if os.environ.get("BENCH_WITHOUT_INDEX"):
        HistoryIndex.add = lambda *_: None
    gc.callbacks.append(lambda phase, info: collections.append(time.monotonic()))
    atexit.register(lambda: out.write_text(json.dumps({"updated": updated, "gc": collections})))
    main()
