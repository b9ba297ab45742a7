"""Observes what a publisher stores in a real NATS server, and its metrics."""

import re
from collections import defaultdict
from contextlib import ExitStack

import requests

from tests.releases import scene
from tests.releases.probe_daemon import metrics_in
from tests.releases.shapes import shape_of
from tests.support.bus import Broker, ask
from tests.support.process import wait_for


def observe_nats(program, folder):
    if not program.offers("publish"):
        return {}
    scene.write_blocks(data_dir := folder / "node", scene.HEIGHTS[:4])
    daemon = program.start_daemon(
        "--data-dir", data_dir, "--snapshot", scene.OPENING, stale_after_s=1000, heartbeat_s=0.2
    )
    daemon.wait_for_log('"ready"')
    with ExitStack() as stack:
        stack.callback((broker := Broker(folder)).kill)
        metrics = _start_publisher(program, daemon, broker, folder / "publisher.log", stack)

        def wait_for_metrics(**values):
            lines = {f"hlingest_publish_{name} {value}.0" for name, value in values.items()}
            wait_for(lambda: lines <= set(metrics().splitlines()))

        wait_for_metrics(height=scene.HEIGHTS[3], lacking_books=0)
        scene.write_blocks(data_dir, scene.HEIGHTS[4:])
        wait_for_metrics(height=scene.HEIGHTS[-1], trades_height=scene.HEIGHTS[-1])
        config, messages = ask(broker.url, _read_stream)
        series = metrics_in(metrics())
    # Whether a message turns out a duplicate or is skipped depends on timing.
    outcomes = series["hlingest_publish_messages_total"]["outcome"]
    outcomes[:] = [each for each in outcomes if each == "stored"]
    headers, ids = defaultdict(list), defaultdict(set)
    for message in messages:
        headers[message.subject].append(found := message.headers or {})
        if "Nats-Msg-Id" in found:
            ids[message.subject].add(re.sub(r"[0-9]+", "N", found["Nats-Msg-Id"]))
    return {
        "stream": {"subjects": config.subjects, "format": config.description.partition(",")[0]},
        "nats_headers": {subject: shape_of(each) for subject, each in headers.items()},
        "nats_ids": {subject: sorted(each) for subject, each in ids.items()},
        "metrics": series,
    }


def _start_publisher(program, daemon, broker, log_path, stack):
    """Start `hlingest publish`, and return a function that fetches its metrics."""
    flags = ["--grpc", daemon.address, "--nats", broker.url, "--metrics", "127.0.0.1:0"]
    process = stack.enter_context(program.start("publish", *flags, stderr=log_path))
    stack.callback(process.kill)
    address = wait_for(lambda: re.search(r'"metrics": ?"(.+?)"', log_path.read_text()))[1]
    return lambda: requests.get(f"http://{address}/metrics", timeout=30).text


async def _read_stream(client):
    stream = client.jetstream()
    info = await stream.stream_info("HLINGEST")
    numbers = range(info.state.first_seq, info.state.last_seq + 1)
    return info.config, [await stream.get_msg("HLINGEST", number) for number in numbers]
