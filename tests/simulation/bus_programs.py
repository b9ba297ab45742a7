"""Draws programs for a world with a NATS broker and up to two publishers."""

import random

from tests.simulation.chain import DIFFS, FILLS
from tests.simulation.node import BY_BLOCK, STREAMING
from tests.simulation.programs import Program, step

_FAULTS = (
    *("publisher", "daemon", "dead order", "daemon's coins", "publisher's coins"),
    *("broker", "power cut", "trouble", "cut link", "slow link", "miss", "tear", "lag"),
)
_TROUBLES = ("nobody", "deaf", "mute", 10008, 10077, 10167)


def draw_bus_program(seed):
    """Each program has only a few kinds of fault, so that those meet often."""
    draw = random.Random(seed)
    faults, count = draw.sample(_FAULTS, draw.randint(1, 4)), draw.choice((1, 2, 2))
    hosts = [_draw_host(draw) for _ in range(count)]
    steps = [step("blocks", count=2), *(step("start", at=at) for at in range(count))]
    if seed % 5 == 0:  # so that two publishers propose different starts
        steps += [step("blocks", count=2), step("stall", at=0, stream=FILLS, count=8, loses=False)]
        steps.append(step("blocks", count=5))
    steps += [step("publish", at=at) for at in range(count) if not at or draw.random() < 0.7]
    steps += [
        step("blocks", count=draw.choice((3, 25))),
        _draw_consumer(draw),
        _draw_consumer(draw),
    ]
    for _ in range(draw.randint(4, 10)):
        at, share = draw.randrange(count), draw.random()
        if share < 0.55:
            steps += _draw_fault(draw, at, draw.choice(faults))
        elif share < 0.7:
            steps.append(_draw_consumer(draw))
        elif share < 0.95:
            steps.append(step("blocks", count=draw.choice((1, 4, 20))))
        else:
            steps.append(step("wait", seconds=draw.choice((0.5, 4))))
    settings = {
        "is_cluster": draw.random() < 0.5,
        "nats_snapshot_blocks": draw.choice((10, 4000)),
        "nats_duplicate_window_s": draw.choice((2, 120, 120)),
        "publish_buffer_bytes": draw.choice((500, 1 << 20, 1 << 20)),
    }
    engine = "python" if seed % 4 == 3 else "auto"
    return Program(hosts, steps, seed, engine, 0, settings, has_extras=seed % 7 == 1)


def _draw_host(draw):
    host = {"layout": draw.choice((BY_BLOCK, BY_BLOCK, STREAMING)), "books": "node"}
    options = [
        (0.3, "history_bytes", 1),
        (0.3, "batch_size", 1),
        (0.2, "subscriber_buffer_bytes", 1500),
        (0.2, "flush_interval_ms", 150),
        (0.2, "heartbeat_s", 20),
    ]
    chosen = {name: value for share, name, value in options if draw.random() < share}
    return host | {"audit_interval_s": 3} | chosen


def _draw_consumer(draw):
    coins = draw.choice(((), ("BTC",), ("ETH",), ("BTC", "ETH")))
    if draw.random() < 0.4:
        return step("consume", kind="books", coins=coins)
    return step("consume", kind="trades", coins=coins, back=draw.choice((None, 0, 0, 3)))


def _draw_fault(draw, at, fault):
    blocks, coins = draw.choice((0, 2, 10, 40)), draw.choice(([], ["BTC"], ["BTC"]))
    meanwhile, is_back = step("blocks", count=blocks), draw.random() < 0.8
    match fault:
        case "publisher":
            return [step("kill_publisher", at=at), meanwhile, *[step("publish", at=at)] * is_back]
        case "daemon":
            end = step(draw.choice(("stop", "crash")), at=at)
            return [end, meanwhile, *[step("start", at=at)] * is_back]
        case "dead order":
            return [step("plant_dead_order", at=at), meanwhile]
        case "daemon's coins":
            return [step("stop", at=at), meanwhile, step("start", at=at, coins=coins)]
        case "publisher's coins":
            return [step("kill_publisher", at=at), meanwhile, step("publish", at=at, coins=coins)]
        case "broker":
            return [step("restart_broker", blocks=blocks)]
        case "power cut":
            return [step("restart_broker", blocks=blocks, lost_s=draw.choice((0.05, 0.5, 2, 100)))]
        case "trouble":
            return [step("trouble_broker", trouble=draw.choice(_TROUBLES), blocks=blocks or 1)]
        case "cut link":
            return [step("cut_link", nth=draw.randrange(6))]
        case "slow link":
            return [step("slow_link", nth=draw.randrange(6), delay_s=draw.choice((0.05, 0.4, 1)))]
        case "miss":
            return [step("miss", at=at, count=draw.choice((1, 4, 14)))]
        case "tear":
            stream = draw.choice((DIFFS, FILLS))
            return [step("tear", at=at, stream=stream, line=draw.randrange(4), is_joined=False)]
    return [
        step("stall", at=at, stream=draw.choice((DIFFS, FILLS)), count=blocks or 1, loses=False)
    ]
