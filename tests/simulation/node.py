"""A node that writes the model's blocks to real files, with the faults of a real one.

A fault is left out where no reader of the files could know of it. Each such case is marked
"Unknowable", here and in `world`. "Not handled" marks one that the daemon is known to get wrong.
"""

import gzip
import os
import time
from collections import defaultdict
from pathlib import Path

import orjson

from tests.simulation.chain import COINS, DIFFS, FILLS, MISC, STATUSES, TWAPS, format_time

BY_BLOCK, STREAMING, PLAIN = LAYOUTS = ("by_block", "streaming", "plain")
MAX_STREAMING_SKIP = 5
LEAST_PLAIN_REWIND = 3
HALF_THE_LINES = 0.5  # a cut that leaves no torn line


class Node:
    def __init__(self, folder, layout, chain):
        self.folder, self.layout = folder, layout
        self.layouts = {layout}  # all that it has written
        self.last = None  # the last block that it has executed
        self.has_missed_blocks = False
        self.clock_hours = 0  # how wrong its clock is
        self.listeners = []  # each is called after a change, with whether it was more than growth
        self._chain = chain
        self._files = {}  # the paths that exist, by hour, stream and layout
        self._fault = None  # writes the next blocks in place of `_write_whole`
        self._fault_blocks = 0
        self._has_pruned = self._has_stepped_back = False
        self._has_lost_fills = False
        self._wild_heights = -1
        self._unwritten = defaultdict(bytes)  # by stream
        folder.mkdir()

    @property
    def is_faulty(self):
        return self._fault_blocks > 0

    def execute(self, block):
        self.flush_unless_stalled()
        if self.is_faulty:
            self._fault_blocks -= 1
            self._fault(block)
        else:
            self._write_whole(block)

    def execute_in_part(self, block, draws):
        """Writes each stream up to a byte that its generator draws. The rest waits for a flush."""
        for stream in self._chain.streams:
            text, draw = self._text(stream, block), draws[stream]
            cut = draw.choice((0, len(text), draw.randint(0, len(text))))
            self._append(stream, text[:cut])
            self._unwritten[stream] = text[cut:]
        self.last = block

    def flush_unless_stalled(self):
        while self._unwritten and not self.is_faulty:
            self._append(*self._unwritten.popitem())

    def snapshot(self, back=0):
        if self._has_pruned:
            back = 0  # Unknowable: a few streaming blocks between a snapshot and the first file.
        block = self._chain.blocks[self.last.serial - min(back, self._blocks_before(self.last))]
        books = []
        for coin in COINS:
            bids = [each for each in block.orders.values() if each[1]["coin"] == coin]
            books.append([coin, [sorted(bids, key=lambda bid: -float(bid[1]["limitPx"])), []]])
        return orjson.dumps([block.height, books])

    def restart(self, back, layout, cut):
        """Dies at the next block, having written the share `cut` of it, and repeats some."""
        if self.layout == PLAIN:
            back += LEAST_PLAIN_REWIND  # Unknowable: a rewind that shows no earlier time.

        def fault(block):
            self._write_cut(block, cut)
            self._turn_to(layout)
            first = block.serial - min(back, self._blocks_before(block))
            for each in self._chain.blocks[first:]:
                self._write_whole(each)

        self._begin(fault, 1)

    def miss(self, blocks, layout, cut):
        """Dies at the next block, and goes on after some more without having written them."""
        if PLAIN == self.layout == (layout or PLAIN):
            return  # Unknowable: lines that all plain streams lack.
        if {self.layout, layout or self.layout} != {BY_BLOCK}:
            blocks += MAX_STREAMING_SKIP  # Unknowable: fewer look like empty blocks.
        self.has_missed_blocks = True

        def fault(block):
            if self._fault_blocks == blocks - 1:
                self._write_cut(block, cut)
            if not self._fault_blocks:
                self._turn_to(layout)

        self._begin(fault, blocks)

    def stall(self, stream, blocks, loses):
        """Stops writing one stream for a while. Its lines then come late, or never."""
        if self.layout != BY_BLOCK and stream in (TWAPS, MISC):
            return  # Unknowable: no other stream vouches for their silence.
        if self.layout == PLAIN and stream != FILLS and loses:
            return  # Unknowable: missing plain lines, but for fills, which statuses vouch for.
        self._has_lost_fills |= stream == FILLS and loses
        self.hold_back(stream, blocks, loses)

    def hold_back(self, stream, blocks, loses=False):
        """Stalls a stream in any layout, for a caller who knows that a reader can tell."""

        def fault(block):
            self._write_whole(block, but=stream)
            if not loses:
                self._unwritten[stream] += self._text(stream, block)

        self._begin(fault, blocks)

    def tear(self, stream, line, is_joined):
        """Cuts one line of the next block short, and never writes it again."""

        def torn(text):
            return text[: len(text) * 2 // 3] + b"\n" * (not is_joined)

        self._spoil(stream, line, lambda text, _: torn(text))

    def misnumber(self, stream, line, by):
        """Gives one line of the next block a wild height."""
        # Not handled: a stream's wild heights that come in a row, and agree, pass for a chain.
        self._wild_heights += 1
        by += (by // 5) * self._wild_heights

        def wild(text, block):
            right, wrong = (b'"block_number":%d' % (block.height + n) for n in (0, by))
            return text.replace(right, wrong)

        self._spoil(stream, line, wild)

    def babble(self, lines):
        """Writes lines that are no events among the statuses."""
        self._append(STATUSES, b"thread 'main' panicked\n" * lines)

    def set_clock(self, hours):
        self._has_stepped_back |= hours < self.clock_hours
        self.clock_hours = hours

    def prune(self, nth, stream):
        """Deletes a past hour's files, of one stream or of all."""
        self._has_pruned = True
        for key in self._past_files(nth):
            if stream == STATUSES and self._has_lost_fills and key[2] != BY_BLOCK:
                continue  # Unknowable: lost fills, once the statuses that showed them are gone.
            # Unknowable: plain lines from the middle of another file's time.
            if stream in (None, key[1]) and not (self._has_stepped_back and key[2] == PLAIN):
                self._files.pop(key).unlink()
        self._tell(is_listing_changed=True)

    def compress(self, nth):
        for key in self._past_files(nth):
            # Not handled: a compressed plain file that overlaps the next one hides some of that.
            is_spared = self._has_stepped_back and key[2] == PLAIN
            if (path := self._files[key]).suffix != ".gz" and not is_spared:
                packed = self._files[key] = path.with_suffix(".gz")
                packed.write_bytes(gzip.compress(path.read_bytes(), 1, mtime=0))
                os.utime(packed, (path.stat().st_mtime,) * 2)
                path.unlink()
        self._tell(is_listing_changed=True)

    def _past_files(self, nth):
        present = min(self._hour(), int(time.time()) // 3600)
        hours = sorted({hour for hour, _, _ in self._files if hour < present})
        return [key for key in self._files if hours and key[0] == hours[nth % len(hours)]]

    def _blocks_before(self, block):
        """Counts those of its own chain."""
        return sum(each.chain == block.chain for each in self._chain.blocks[: block.serial])

    def _begin(self, fault, blocks):
        self._fault, self._fault_blocks = fault, blocks

    def _turn_to(self, layout):
        self.layout = layout or self.layout
        self.layouts.add(self.layout)

    def _spoil(self, stream, line, change):
        def fault(block):
            self._write_whole(block, but=stream)
            if lines := self._text(stream, block).splitlines(keepends=True):
                lines[line % len(lines)] = change(lines[line % len(lines)], block)
                block.is_spoiled = True
                self._append(stream, b"".join(lines))
            else:
                self._fault_blocks = 1

        self._begin(fault, 1)

    def _write_whole(self, block, but=None):
        for stream in self._chain.streams:
            if stream != but:
                self._append(stream, self._text(stream, block))
        self.last = block

    def _write_cut(self, block, share):
        """Writes a share of each stream's bytes, but for `HALF_THE_LINES`."""
        for stream in self._chain.streams:
            text = self._text(stream, block)
            if share == HALF_THE_LINES:
                lines = text.splitlines(keepends=True)
                self._append(stream, b"".join(lines[: len(lines) // 2]))
            else:
                self._append(stream, text[: int(len(text) * share)])

    def _text(self, stream, block):
        events = block.written[stream]
        if self.layout == PLAIN:
            return b"".join(orjson.dumps(event) + b"\n" for event in events)
        head = {
            "local_time": format_time(time.time_ns() + self.clock_hours * 3600 * 10**9),
            "block_time": format_time(block.time_ns),
            "block_number": block.height,
        }
        groups = [events] if self.layout == BY_BLOCK else [[event] for event in events]
        return b"".join(orjson.dumps(head | {"events": each}) + b"\n" for each in groups)

    def _hour(self):
        return int(time.time()) // 3600 + self.clock_hours

    def _append(self, stream, text):
        if not text:
            return
        key = (self._hour(), stream, self.layout)
        if is_new := key not in self._files:
            self._files[key] = self._path(*key)
            self._files[key].parent.mkdir(parents=True, exist_ok=True)
        descriptor = os.open(self._files[key], os.O_WRONLY | os.O_APPEND | os.O_CREAT, 0o644)
        os.write(descriptor, text)
        os.utime(descriptor, (time.time(),) * 2)
        os.close(descriptor)
        self._tell(is_listing_changed=is_new)

    def can_write_in(self, clock_hours):
        """Returns whether no hour that such a clock leads to has been compressed or pruned."""
        hour = int(time.time()) // 3600 + clock_hours
        return hour >= self._hour() or any(
            key[0] == hour and key[1] == DIFFS and path.suffix != ".gz"
            for key, path in self._files.items()
        )

    def _path(self, hour, stream, layout):
        at = time.gmtime(hour * 3600)
        name = stream if layout == PLAIN else f"{stream}_{layout}"
        return Path(self.folder, name, "hourly", time.strftime("%Y%m%d", at), str(at.tm_hour))

    def _tell(self, *, is_listing_changed):
        for listener in self.listeners:
            listener(is_listing_changed)
