"""Decodes each file of statuses or diffs once, and splits its events into a file for each shard.

Such a file is called a share. A shard gets every run of lines, even one with none of its coins'
events, and every error. So each shard sees the same heights, rewinds and gaps as a single engine
that read all the input.
"""

import hashlib
import heapq
import pickle
import struct
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from itertools import chain, islice
from pathlib import Path
from typing import Any

import lz4.block

from hlingest.backend import Backend
from hlingest.backend.codec import Codec, Run
from hlingest.backfill.job import Job
from hlingest.files import write_atomically
from hlingest.node.paths import Break, HourFile, Stream
from hlingest.read.decoder import Decoder
from hlingest.read.lines import BLANK, LineBuffer, Span
from hlingest.read.merge import needs_other_stream
from hlingest.tail.archive import read_files

_FRAME = struct.Struct("<qq")  # where the item ends in the node's file, and its size here
_SAMPLED_RUNS = 30


def spread_coins(job: Job, shards: int) -> None:
    """Assigns a job's coins to `shards` groups of about equal work, by a sample of the input.

    Coins that are not in the sample get their shard from a hash of their name.
    """
    stream, files = next(iter(job.files.items()))
    load: Counter[str] = Counter()
    for span in islice(decode(job, job.backend(), stream, files[0]), _SAMPLED_RUNS):
        if isinstance(span, Span) and isinstance(span.decoded, Run):
            events = span.decoded.events
            load.update(each.coin if stream is Stream.DIFFS else each.order.coin for each in events)
    job.shards = shards
    lightest = [(0, shard) for shard in range(shards)]
    for coin, count in load.most_common():
        total, job.placed_coins[coin] = lightest[0]
        heapq.heapreplace(lightest, (total + count, job.placed_coins[coin]))


def decode(
    job: Job,
    backend: Backend,
    stream: Stream,
    file: HourFile,
    on_progress: Callable[[int], object] = int,
) -> Iterator[Span | Break]:
    """Yields a file's decoded contents: a `Span` for each run of one block's lines, or bad line.

    The spans' offsets are positions in the file. A `Break` is yielded where bytes may be missing.
    """
    codec: Codec[Any, Any] = backend.book_codec(stream)
    lines, decoder = LineBuffer(backend.limits.max_line_bytes), Decoder(codec, job.guarantees)
    for chunk in chain(read_files([file], job.input_opener.open, on_progress), [None]):
        if chunk:
            lines.feed(chunk)
        elif not (job.request.append and file == job.files[stream][-1]):  # it may be growing
            lines.end_file()
        while lines.spans:
            span = lines.spans.popleft()
            yield from [span] if isinstance(span, Break) else _decode_span(decoder, span)


def _decode_span(decoder: Decoder[Any, Any], span: Span) -> Iterator[Span]:
    while span.start < span.end:
        if blank := BLANK.match(span.data, span.start, span.end):
            span.start = blank.end()
            continue
        read = decoder.read(span.data, span.start, span.end)
        start, end, span.start = span.offset(span.start), span.offset(read.end), read.end
        if isinstance(read, Run):
            read.end, read.bad = end, [(span.offset(at), event) for at, event in read.bad]
        else:
            read = read._replace(end=end)
        yield Span(span.file, 0, b"", start, end, decoded=read)


def split(
    job: Job, folder: Path, stream: Stream, file: HourFile, on_progress: Callable[[int], object]
) -> None:
    """Decodes one of the node's files, and writes each shard's events to a file in `folder`.

    Does nothing if an earlier attempt has finished the split.
    """
    words_path = _path(folder, stream, file, "words")
    if words_path.exists():  # it is written last
        on_progress(file.size)
        return
    backend = job.backend()
    shard_splitter = backend.shard_splitter(job.shard_of, job.shards, not job.request.statuses)
    with ExitStack() as stack:
        outs = [
            stack.enter_context(write_atomically(_path(folder, stream, file, shard)))
            for shard in range(job.shards)
        ]
        for item in decode(job, backend, stream, file, on_progress):
            shares = [item] * job.shards
            if isinstance(item, Span) and isinstance(run := item.decoded, Run):
                if not job.guarantees.one_line_per_block:
                    run.needs_other = needs_other_stream(run.events)
                shard_batches = shard_splitter.split(run.events)
                shares = [
                    replace(item, decoded=replace(run, events=each)) for each in shard_batches
                ]
            for out, share in zip(outs, shares, strict=True):
                data = lz4.block.compress(
                    pickle.dumps(share, pickle.HIGHEST_PROTOCOL), mode="fast", acceleration=4
                )
                out.write(
                    _FRAME.pack(item.end if isinstance(item, Span) else item.offset + 1, len(data))
                )
                out.write(data)
    with write_atomically(words_path) as out:
        pickle.dump(shard_splitter.texts(), out)


def read_share(
    folder: Path, backend: Backend, shard: int, stream: Stream, file: HourFile, offset: int
) -> Iterator[Span | Break]:
    """Yields the decoded events that `split` stored for one shard from one of the node's files.

    `offset` is where to start, as a position in the node's file.
    """
    unpack = backend.unpacker(pickle.loads(_path(folder, stream, file, "words").read_bytes()))
    with _path(folder, stream, file, shard).open("rb") as share:
        while frame := share.read(_FRAME.size):
            end, size = _FRAME.unpack(frame)
            if end <= offset:
                share.seek(size, 1)
                continue
            item = pickle.loads(lz4.block.decompress(share.read(size)))
            if isinstance(item, Span) and isinstance(item.decoded, Run):
                item.decoded.events = unpack(stream, item.decoded.events)
            yield item


def discard_shares(folder: Path, shard: int, stream: Stream, files: list[HourFile]) -> None:
    for file in files:
        _path(folder, stream, file, shard).unlink(missing_ok=True)


def _path(folder: Path, stream: Stream, file: HourFile, part: int | str) -> Path:
    name = hashlib.sha256(file.path.encode(errors="surrogateescape")).hexdigest()[:16]
    return folder / f"share-{stream.label}-{name}-{part}"
