"""Writes a load's lines at set times, as a node does inside a block."""

import re
import time
from contextlib import ExitStack
from itertools import groupby
from typing import NamedTuple

from benchmarks import load
from benchmarks.live import MAINNET_BLOCKS_PER_S
from hlingest.node.times import parse_time

ENVELOPE = re.compile(rb'"local_time":"(.*?)","block_time":"(.*?)","block_number":(\d+)')
EXECUTION_S = 0.02  # over which a simulated streaming block is written
STEP_S = 0.0002


class Line(NamedTuple):
    due_s: float
    is_status: bool  # so that a diff comes first
    name: str
    height: int
    time_ms: int
    text: bytes


def at_own_pace(data_dir):
    return sorted(_lines(data_dir), key=lambda line: line[:2])


def at_mainnets_pace(data_dir, blocks):
    lines = []
    for (_, height), some in groupby(_lines(data_dir, blocks), lambda each: each[2:4]):
        block, start_s = list(some), (height - load.OPENING_HEIGHT) / MAINNET_BLOCKS_PER_S
        step_s = EXECUTION_S / len(block)
        lines += (line._replace(due_s=start_s + n * step_s) for n, line in enumerate(block))
    return sorted(lines, key=lambda line: line[:2])


def _lines(data_dir, blocks=10**10):
    for path in load.files_of(data_dir):
        name = str(path.relative_to(data_dir))
        with path.open("rb") as file:
            for text in file:
                local_time, block_time, height = ENVELOPE.search(text).groups()
                if int(height) > load.OPENING_HEIGHT + blocks:
                    break
                due_s, time_ms = (
                    parse_time(local_time.decode()) / 1e9,
                    parse_time(block_time.decode()) // 10**6,
                )
                yield Line(due_s, "diffs" not in name, name, int(height), time_ms, text)


def play(lines, data_dir, speed=1):
    """Returns when each line began to be written."""
    written, steps = [], groupby(lines, lambda line: (line.due_s - lines[0].due_s) // STEP_S)
    writes = []
    for step, some in steps:
        by_name = {}
        for line in some:
            by_name.setdefault(line.name, []).append(line.text)
        writes.append(
            (
                step * STEP_S / speed,
                sum(map(len, by_name.values())),
                {name: b"".join(texts) for name, texts in by_name.items()},
            )
        )
    with ExitStack() as stack:
        files = {}
        for name in sorted({line.name for line in lines}):
            (data_dir / name).parent.mkdir(parents=True, exist_ok=True)
            files[name] = stack.enter_context((data_dir / name).open("ab", 0))
        began = time.monotonic()
        for due_s, count, by_name in writes:
            time.sleep(max(0, began + due_s - time.monotonic()))
            written += [time.monotonic()] * count
            for name, data in by_name.items():
                files[name].write(data)
    return written
