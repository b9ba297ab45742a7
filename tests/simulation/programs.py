"""Draws programs: one or two daemons, each beside its own node, and the steps that befall them."""

import random
from typing import NamedTuple

from tests.simulation.chain import DIFFS, FILLS, MISC, STATUSES, STREAMS, TWAPS
from tests.simulation.node import BY_BLOCK, HALF_THE_LINES, LAYOUTS, PLAIN, STREAMING
from tests.simulation.world import (
    EXTRA_CLIENT_KINDS,
    EXTRA_QUESTIONS,
    EXTRA_RPC_KINDS,
    EXTRA_SOCKET_KINDS,
    QUESTIONS,
    RPC_KINDS,
    SOCKET_KINDS,
)


class Step(NamedTuple):
    """A call of a method of `World`."""

    name: str
    options: dict

    def __repr__(self):
        options = "".join(f", {name}={value!r}" for name, value in self.options.items())
        return f"step({self.name!r}{options})"


def step(name, **options):
    return Step(name, options)


class Program(NamedTuple):
    hosts: list[dict]  # each has its node's `layout`, and the options of `Host`
    steps: list[Step]
    seed: int = 0  # of what the blocks hold
    engine: str = "auto"
    thread_s: float = 0  # that a job takes in a thread
    publishers: dict | None = None  # their settings, in a program with a NATS broker
    has_extras: bool = False  # liquidations, builders and the stream `misc_events`

    def __str__(self):
        steps = "".join(f"        {each!r},\n" for each in self.steps)
        rest = f"seed={self.seed}, engine={self.engine!r}, thread_s={self.thread_s}"
        rest += f", publishers={self.publishers}" if self.publishers else ""
        rest += ", has_extras=True" * self.has_extras
        return f"Program(\n    {self.hosts},\n    [\n{steps}    ],\n    {rest},\n)"


_HARMLESS = ("rewind", "delay", "compress", "hour", "minute", "stop", "crash")
_OF_THE_NODE = (
    "kill",
    "miss",
    "lose",
    "tear",
    "misnumber",
    "babble",
    "clock",
    "prune",
    "layout",
    "chain",
)
_HARMFUL = (*_OF_THE_NODE, "filter", "absence")


class _Kinds(NamedTuple):
    """What users choose from."""

    questions: tuple
    socket: tuple
    client: tuple
    rpc: tuple


_USUAL = _Kinds(QUESTIONS, SOCKET_KINDS, ("trades", "fills", "statuses"), RPC_KINDS)
_EXTRA = _Kinds(EXTRA_QUESTIONS, EXTRA_SOCKET_KINDS, EXTRA_CLIENT_KINDS, EXTRA_RPC_KINDS)


def draw_program(seed):
    """Each program has only a few kinds of fault, so that those meet often."""
    draw = random.Random(seed)
    is_harmless = draw.random() < 0.2
    faults = draw.sample(_HARMLESS, draw.randint(0, 3))
    faults += [] if is_harmless else draw.sample(_HARMFUL, draw.randint(1, 3))
    faults += ["hour"] * bool({"prune", "compress"} & set(faults))
    hosts = [_draw_host(draw, is_harmless) for _ in range(draw.choice((1, 1, 2)))]
    steps = [step("blocks", count=draw.randint(1, 6))]
    for _ in range(draw.randint(8, 18)):
        at, share = draw.randrange(len(hosts)), draw.random()
        if share < 0.4 and faults:
            steps += _draw_fault(draw, at, draw.choice(faults))
        elif share < 0.8:
            steps.append(_draw_use(draw, at))
        elif share < 0.97:
            steps.append(step("blocks", count=draw.randint(1, 6), is_ragged=draw.random() < 0.4))
        else:
            steps.append(step("wait", seconds=draw.choice((0.5, 2.5, 6))))
    for at in range(len(hosts)):
        steps.insert(draw.choice((0, 1, 1, draw.randrange(len(steps)))), step("start", at=at))
    engine = "python" if seed % 4 == 3 else "auto"
    program = Program(hosts, steps, seed, engine, draw.choice((0, 0, 0.002, 0.03)))
    draw = random.Random(f"extras of program {seed}")
    return with_extras(program, draw) if draw.random() < 0.25 else program


def with_extras(program, draw):
    """Adds users of the extras, and has some faults of other streams befall `misc_events` too."""
    steps = []
    for each in program.steps:
        steps.append(each)
        if each.options.get("stream") and draw.random() < 0.7:
            steps.append(step(each.name, **each.options | {"stream": MISC}))
        if each == step("skip_to_next", seconds=3600) and draw.random() < 0.25:
            at = draw.randrange(len(program.hosts))
            steps.append(step("delay_funding", at=at, count=draw.choice((4, 14))))
            steps += [step("blocks", count=2), step("ask", at=at, kind="funding_by_time", back=2)]
        if draw.random() < 0.35:
            steps.append(_draw_use(draw, draw.randrange(len(program.hosts)), _EXTRA))
    return program._replace(steps=steps, has_extras=True)


def _draw_host(draw, is_harmless):
    host = {"layout": draw.choice((BY_BLOCK, BY_BLOCK, STREAMING, STREAMING, PLAIN))}
    options = [
        (0.4, "books", "node"),
        (0.1, "books", "nowhere"),
        (0.2, "has_state", False),
        (0.5, "history_bytes", draw.choice((1, 40_000))),
        (0.3, "max_replays", 1),
        (0.2, "subscriber_buffer_bytes", 1500),
        (0.1, "flush_interval_ms", 150),
        (0.2, "audit_interval_s", 1),
        (0 if is_harmless else 0.1, "index_bytes", draw.choice((100_000, 110_000))),
    ]
    return host | {name: value for share, name, value in options if draw.random() < share}


def _draw_fault(draw, at, fault):
    stream, line = draw.choice((STATUSES, DIFFS, FILLS, FILLS, FILLS, TWAPS)), draw.randrange(4)
    count, cut = draw.choice((1, 2, 4, 14)), draw.choice((0.2, HALF_THE_LINES, 0.9))
    meanwhile = step("blocks", count=draw.choice((0, 2, 6)))
    match fault:
        case "rewind":
            return [step("restart", at=at, back=draw.randint(0, 8))]
        case "kill":
            return [step("restart", at=at, back=draw.randint(0, 8), cut=cut)]
        case "miss":
            return [step("miss", at=at, count=count, cut=draw.choice((0, cut)))]
        case "layout":
            options = {"at": at, "layout": draw.choice(LAYOUTS), "cut": draw.choice((0, 0, cut))}
            if draw.random() < 0.6:
                return [step("restart", back=draw.randint(0, 8), **options)]
            return [step("miss", count=count, **options)]
        case "delay" | "lose":
            return [step("stall", at=at, stream=stream, count=count, loses=fault == "lose")]
        case "tear":
            return [step("tear", at=at, stream=stream, line=line, is_joined=draw.random() < 0.7)]
        case "misnumber":
            by = draw.choice((10**8, -500))
            return [step("misnumber", at=at, stream=stream, line=line, by=by)]
        case "babble":
            return [step("babble", at=at)]
        case "clock":
            return [step("set_clock", at=at, hours=draw.choice((-1, 0, 0, 1, 3)))]
        case "prune":
            only = draw.choice((None, None, None, *STREAMS[1:3]))
            return [step("prune", at=at, nth=draw.choice((0, 0, 1)), stream=only)]
        case "compress":
            return [step("compress", at=at, nth=draw.randrange(3))]
        case "hour" | "minute":
            return [step("skip_to_next", seconds=3600 if fault == "hour" else 60)]
        case "chain":
            return [step("new_chain")]
        case "absence":  # the node's files change much while no daemon reads them
            faults = draw.choice(
                (("hour", "prune"), ("hour", "hour", "prune"), draw.sample(_OF_THE_NODE, 2))
            )
            steps = [each for fault in faults for each in _draw_fault(draw, at, fault)]
            return [step(draw.choice(("stop", "crash")), at=at), *steps, step("start", at=at)]
        case "filter":
            coins = draw.choice(([], ["BTC"], ["BTC"]))
            return [step("stop", at=at), meanwhile, step("start", at=at, coins=coins)]
    # A later start, or the program's end, brings back a daemon that stays down.
    return [step(fault, at=at), meanwhile, *[step("start", at=at)] * (draw.random() < 0.8)]


def _draw_use(draw, at, kinds=_USUAL):
    subject, back, share = draw.randrange(6), draw.choice((-2, 0, 1, 3, 6, 13, 99)), draw.random()
    if share < 0.15:
        whose = {"of_extras": True} if kinds is _EXTRA else {}
        return step("reconnect", at=at, nth=draw.randrange(6), **whose)
    if share < 0.4:
        period = {"back": max(back, 0), "length": draw.choice((None, None, 3))}
        return step("ask", at=at, kind=draw.choice(kinds.questions), subject=subject, **period)
    options = {"at": at, "subject": subject, "pause_s": draw.choice((0, 0, 0, 0.3, 1.5))}
    if share < 0.55:
        return step("subscribe", kind=draw.choice(kinds.socket), **options)
    if share < 0.7:
        kind = draw.choice(kinds.client)
        return step("follow", kind=kind, back=None if back < 0 else back, **options)
    start = draw.choice(("live", "height", "time", "cursor", "cursor"))
    return step("subscribe", kind=draw.choice(kinds.rpc), start=start, back=back, **options)
