"""Random programs of writes and rollovers against a real folder."""

import asyncio
import gzip
import random
import time

import pytest

from hlingest.node.paths import Chunk, FilePosition
from hlingest.tail.docker import DockerDisk
from hlingest.tail.follower import Follower
from hlingest.tail.local import LocalDisk
from hlingest.tail.locate import height_key, locate
from tests.support.lines import block

HOURS = ["20261231/8", "20261231/9", "20261231/10", "20261231/23", "20270101/0", "20270101/5"]


@pytest.fixture(params=["local", "docker"])
def disk(request, tmp_path):
    # A shell would make a mess of this name.
    root = tmp_path / "-da ta;$(touch pwned)'\"*"
    if request.param == "docker":
        request.getfixturevalue("container")
    disk = LocalDisk(str(root)) if request.param == "local" else DockerDisk("node", str(root))
    disk.relist_s = 0.02
    disk.hourly = root / "stream/hourly"
    return disk


def run(disk, job):
    """Runs a coroutine and stops the disk, whose shell must end before the event loop does."""

    async def main():
        try:
            return await job
        finally:
            await disk.stop()

    return asyncio.run(main())


def append(path, data):
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("ab") as file:
        file.write(data)


class Reading:
    def __init__(self, disk, start=(0, 0), grace_s=0.02):
        self.follower = Follower(disk, "stream", FilePosition(*start), disk.wakeup(), grace_s)
        self.data = b""
        self.breaks = []

    async def step(self):
        item = await self.follower.read()
        if isinstance(item, Chunk):
            self.data += item.data
        elif item:
            self.breaks.append(item.cause)

    async def until(self, condition):
        deadline = time.monotonic() + 30
        while not condition():
            assert time.monotonic() < deadline, (self.data[-100:], self.breaks)
            await self.step()
            await asyncio.sleep(0.001)


@pytest.mark.parametrize("seed", range(6))
def test_no_byte_is_lost_or_doubled(disk, seed):
    async def program():
        rng, reading, written = random.Random(seed), Reading(disk), b""
        await reading.step()  # before the folder exists
        for index, hour in enumerate(HOURS):
            lines = "".join(f"{hour} {n} €\n" for n in range(rng.randrange(1, 200))).encode()
            written += lines
            while lines:
                size = rng.randrange(1, 700)
                append(disk.hourly / hour, lines[:size])
                lines = lines[size:]
                for _ in range(rng.choice([0, 0, 1, 3])):
                    await reading.step()
            if index and rng.random() < 0.3:  # the hour before is compressed in place
                old = disk.hourly / HOURS[index - 1]
                old.with_suffix(".gz").write_bytes(gzip.compress(old.read_bytes()))
                old.unlink()
        await reading.until(lambda: len(reading.data) >= len(written) and reading.follower.at_end)
        await reading.follower.close()
        assert (reading.data, reading.breaks) == (written, [])

    run(disk, program())


def test_it_starts_at_a_byte_offset(disk):
    async def program():
        append(disk.hourly / HOURS[0], b"old\n")
        append(disk.hourly / HOURS[1], b"one\ntwo\n")
        reading = Reading(disk, (2026123109, 4))
        await reading.until(lambda: reading.follower.at_end)
        await reading.follower.close()
        assert reading.data == b"two\n"

    run(disk, program())


def test_a_truncated_file_is_reported_and_read_from_its_top(disk):
    async def program():
        append(disk.hourly / HOURS[0], b"the first version\n")
        reading = Reading(disk)
        await reading.until(lambda: reading.data)
        (disk.hourly / HOURS[0]).write_bytes(b"second\n")
        await reading.until(lambda: reading.breaks and reading.data.endswith(b"second\n"))
        await reading.follower.close()
        assert reading.breaks == ["the file was truncated or replaced"]

    run(disk, program())


def test_a_line_that_comes_after_the_grace_is_reported(disk):
    async def program():
        append(disk.hourly / HOURS[0], b"one\n")
        append(disk.hourly / HOURS[1], b"three\n")
        reading = Reading(disk)
        await reading.until(lambda: reading.data == b"one\nthree\n")
        append(disk.hourly / HOURS[0], b"two\n")
        await reading.until(lambda: reading.breaks)
        await reading.follower.close()
        assert reading.breaks == ["the file grew after the next hour had begun"]

    run(disk, program())


@pytest.mark.parametrize("last", [5, 450, 1250, 1390])
def test_locating_a_height_is_not_fooled_by_rewinds(disk, last):
    runs = {
        HOURS[0]: [range(1, 300)],
        HOURS[1]: [range(300, 900), range(400, 1400), range(700, 1100)],
    }
    event = b'"%b"' % (b"x" * 20_000)
    for hour, ranges in runs.items():
        lines = (block(n, "x").replace(b'"x"', event) for each in ranges for n in each)
        append(disk.hourly / hour, b"".join(lines))

    async def find():
        files = await disk.hours("stream")
        start = await locate(disk, files, height_key, last)
        [file] = [each for each in files if each.hour == start.hour]
        return await disk.probe(file.path, start.offset, 9 << 20)

    heights = [height_key(line) for line in run(disk, find()).split(b"\n")[:-1]]
    assert heights[0] <= last and next(height for height in heights if height > last) == last + 1
