"""Runs a program to its verdict, and cuts a failing one down to the steps that matter."""

import asyncio
import contextlib
import re
import tempfile
import traceback
from collections import Counter
from pathlib import Path
from typing import NamedTuple

from tests.simulation.bus_world import BusWorld
from tests.simulation.clock import SimulatedLoop, SpinningError
from tests.simulation.host import stand_ins, watched
from tests.simulation.ledger import RuleError
from tests.simulation.world import World

_START_S = 1_777_845_000  # 21:50 UTC, so that the third hour is of another day
_MEMORY = Path("/dev/shm")
_LONGEST_S = 600


class Outcome(NamedTuple):
    failure: str | None
    counts: Counter


def run_program(program):
    loop, errors = SimulatedLoop(_START_S, program.thread_s), []

    def on_error(_, context):
        errors.append(context.get("exception") or RuntimeError(context["message"]))
        loop.stop()

    async def play():
        async with asyncio.timeout(_LONGEST_S):
            await world.play(program.steps)
        loop.stop()

    loop.set_exception_handler(on_error)
    with (
        tempfile.TemporaryDirectory(dir=_MEMORY if _MEMORY.is_dir() else None) as folder,
        loop.as_the_clock(),
        stand_ins(loop),
        contextlib.closing(loop),
        contextlib.ExitStack() as stack,
    ):
        world = (BusWorld if program.publishers else World)(Path(folder), program)
        world.patch(stack)
        watched(loop.create_task(play()))
        try:
            loop.run_forever()
        except SpinningError as error:
            errors.append(error)
        world.counts["turns of the loop"] = loop.turns
        loop.set_exception_handler(lambda *_: None)
        _cancel_the_rest(loop)
    return Outcome(_describe(errors[0]) if errors else None, world.counts)


def shrink(program, failure):
    """Returns a program with fewer steps and options that fails alike, and its failure."""

    def kind(text):
        return re.sub(r"[^a-zA-Z]+", " ", text or "")[:60]

    def attempt(smaller):
        nonlocal program, failure
        if is_alike := kind(found := run_program(smaller).failure) == kind(failure):
            program, failure = smaller, found
        return is_alike

    for size in (4, 1):
        for end in range(len(program.steps), 0, -size):
            steps = program.steps
            attempt(program._replace(steps=steps[: max(end - size, 0)] + steps[end:]))
    if (
        len(program.hosts) > 1
        and not program.publishers
        and not any(each.options.get("at") for each in program.steps)
    ):
        attempt(program._replace(hosts=program.hosts[:1]))
    for at, host in enumerate(program.hosts):
        for name in [name for name in host if name != "layout"]:
            hosts = [dict(each) for each in program.hosts]
            del hosts[at][name]
            attempt(program._replace(hosts=hosts))
    attempt(program._replace(thread_s=0, engine="auto"))
    return program, failure


def _cancel_the_rest(loop):
    while tasks := asyncio.all_tasks(loop):
        for task in tasks:
            task.cancel()
        loop.run_until_complete(asyncio.wait(tasks, timeout=1))
    loop.run_until_complete(loop.shutdown_asyncgens())


def _describe(error):
    if isinstance(error, RuleError | SpinningError):
        return str(error)
    while isinstance(error, ExceptionGroup):
        error = error.exceptions[0]
    return f"{error!r}\n" + "".join(traceback.format_tb(error.__traceback__)[-4:])
