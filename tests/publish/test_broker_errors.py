"""What JetStream refuses, and a broker that loses what it has acknowledged."""

import asyncio
import shutil
import signal
from collections import Counter

import nats
import pytest

from hlingest.publish.outbox import Outbox
from tests.support.bus import ask, check_stream, stored
from tests.support.events import places, trades_in
from tests.support.process import hlingest, wait_for


@pytest.mark.parametrize("publisher_is", ["running", "killed too"])
def test_what_a_power_cut_takes_is_stored_again(
    tmp_path, node, daemon, broker, publish, consume, publisher_is
):
    (publisher := publish(daemon, broker.url)).wait_until_joined()
    cursor = f"f{node.sim.height}.end@1"
    connected, blocks = consume(broker.url, after=cursor), node.write(node.make(10))
    publisher.wait_for_height(blocks[-1].height)
    broker.process.send_signal(signal.SIGSTOP)
    shutil.copytree(tmp_path / "jetstream", tmp_path / "on the disk")
    broker.process.send_signal(signal.SIGCONT)
    blocks += node.write(node.make(20))
    wait_for(lambda: places(connected.trades) == trades_in(blocks))
    if publisher_is == "killed too":
        publisher.kill()
    broker.kill()
    shutil.rmtree(tmp_path / "jetstream")
    (tmp_path / "on the disk").rename(tmp_path / "jetstream")
    blocks += node.write(node.make(20))
    broker.start()
    if publisher_is == "killed too":
        publish(daemon, broker.url)
    for consumer in (connected, consume(broker.url, after=cursor)):
        wait_for(lambda each=consumer: each.errors or places(each.trades) == trades_in(blocks))
        consumer.ends_at(node)
        assert not consumer.errors
    assert check_stream(broker.url, blocks) == []


@pytest.mark.parametrize(
    ("stream", "cause"),
    [
        ({"name": "OTHER", "subjects": ["hlingest.trades.*"]}, "the stream OTHER has subjects"),
        ({"max_msg_size": 1000}, "max_msg_size"),
        ({"no_ack": True}, "must acknowledge"),
        (None, "insufficient storage"),
    ],
)
def test_what_only_a_person_can_mend_ends_the_publisher(broker, stream, cause):
    settings = {} if stream else {"nats_max_bytes": 1 << 60}
    if stream:
        config = {"name": "HLINGEST", "subjects": ["hlingest.>"]} | stream
        ask(broker.url, lambda client: client.jetstream().add_stream(**config))
    done = hlingest("publish", "--grpc", "127.0.0.1:1", "--nats", broker.url, **settings)
    assert done.returncode == 1 and cause in done.stderr


def test_a_stream_that_is_sealed_ends_the_publisher(daemon, broker, publish):
    (publisher := publish(daemon, broker.url)).wait_until_joined()

    async def seal(client):
        config = (await client.jetstream().stream_info("HLINGEST")).config
        await client.jetstream().update_stream(config, sealed=True)

    ask(broker.url, seal)
    assert publisher.process.wait(40) == 1 and "sealed" in publisher.log_path.read_text()


def test_answers_are_told_apart_and_only_a_failure_ends_the_connection(broker):
    in_process = b'{"error":{"code":409,"err_code":10158,"description":""},"seq":0}'
    answers = {
        "plain": [b'{"stream":"HLINGEST", "seq":7}'],
        "twin": [
            in_process,
            b'{"stream":"H","seq":0,"duplicate": true}',
            b'{"stream":"H","seq":8,"duplicate": true}',
        ],
        "domain": [b'{"stream":"HLINGEST","domain":"hub","seq":9}'],
        "overtaken": [b'{"error":{"code":400,"err_code":10071,"description":""}}'],
        "full": [b'{"error":{"code":503,"err_code":10077,"description":"no room"}}'],
    }
    outcomes, errors = {}, []

    async def send_each(client):
        async def answer(message):
            # A message that looks like an acknowledgement must not be taken for one.
            await server.publish(
                "noise", b'MSG %b 1 23\r\n{"stream":"H","seq":66}\r\n' % message.reply.encode()
            )
            await message.respond(answers[message.subject.removeprefix("to.")].pop(0))

        server = await nats.connect(broker.url)
        await server.subscribe("to.*", cb=answer)
        await server.flush()
        await (outbox := Outbox(client, Counter(), errors.append)).open()
        noise = await client.subscribe("noise")
        await client.flush()
        for name in [*answers, "unheard.of"]:
            on_stored = lambda *outcome, name=name: outcomes.update({name: outcome})  # noqa: E731
            outbox.send("kind", f"to.{name}".encode(), b"", b"body", on_stored)
        async with asyncio.timeout(30):
            while len(outcomes) + len(errors) < 6:
                await asyncio.sleep(0.01)
        await server.close()
        return noise.pending_msgs

    assert ask(broker.url, send_each) == 7
    assert outcomes == {
        "plain": (7, False),
        "twin": (8, True),
        "domain": (9, False),
        "overtaken": (0, False),
    }
    assert {error.err_code for error in errors} == {10077, None}


def test_a_loss_that_breaks_no_connection_is_told_as_a_gap(node, daemon, broker, publish):
    (publisher := publish(daemon, broker.url)).wait_until_joined()
    publisher.wait_for_height(height := node.advance(10))

    async def empty(client):
        stream = client.jetstream()
        config = (await stream.stream_info("HLINGEST")).config
        await stream.delete_stream("HLINGEST")
        await stream.add_stream(config)

    publisher.process.send_signal(signal.SIGSTOP)
    ask(broker.url, empty)
    publisher.process.send_signal(signal.SIGCONT)
    wait_for(lambda: publisher.logs("the broker has lost messages"))
    [message] = wait_for(lambda: stored(broker.url).get("hlingest.trades.BTC"))
    assert [gap.last_height for gap in message.gaps] == [height]


def test_a_foreign_message_is_named(daemon, broker, publish):
    (publisher := publish(daemon, broker.url)).wait_until_joined()
    publisher.kill()
    ask(broker.url, lambda client: client.jetstream().publish("hlingest.deltas.ETH", b"\xff"))
    publisher = publish(daemon, broker.url)
    assert publisher.process.wait(40) == 1
    assert "on hlingest.deltas.ETH is not hlingest's" in publisher.log_path.read_text()
