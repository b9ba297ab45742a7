"""Checks that the compiled scanner can parse the node's newest lines.

An upgrade of the node can change the format of its lines.
"""

from collections import Counter
from typing import Any

from hlingest.backend import choose_backend
from hlingest.backend.codec import Codec, Run
from hlingest.config import Settings
from hlingest.doctor.finding import Finding
from hlingest.native import compiled
from hlingest.node import novelties
from hlingest.node.paths import LayoutGuarantees
from hlingest.read.decoder import Decoder
from hlingest.tail.detect import Output
from hlingest.tail.disk import Disk
from hlingest.tail.misdated import up_to_written

CHECK = "spelling"

_SAMPLE_BYTES = 4 << 20  # of each stream


async def examine(disk: Disk, output: Output, settings: Settings) -> Finding:
    """Parses the end of each stream, and warns if events fall back to the slow Python parser."""
    if not compiled or settings.engine == "python":
        return Finding(CHECK, "skip", "the Python engine has no scanner")
    backend, counts = choose_backend("native", settings.limits), Counter[str]()
    codecs: list[Codec[Any, Any]] = [backend.statuses, backend.diffs, backend.fills]
    try:
        for codec in (each for each in codecs if each.stream in output.streams):
            lines = await _last_lines(disk, output.layout.folder(codec.stream))
            counts += _count(codec, output.layout.guarantees, lines)
    except OSError as error:
        return Finding(CHECK, "fail", f"the files became unreadable: {error}", "try again")
    if not (events := novelties.events_read(counts)):
        return Finding(CHECK, "skip", "the newest files have no whole event")
    if warning := novelties.slow_path_warning(counts):
        return Finding(CHECK, "warn", warning, "upgrade hlingest, and watch its lag until then")
    detail = f"the scanner takes the last {events:,} events"
    if unknown := novelties.counts_of(novelties.UNKNOWN_FIELD, counts):
        detail += f", with unknown fields: {', '.join(sorted(unknown))}"
    return Finding(CHECK, "ok", detail)


async def _last_lines(disk: Disk, folder: str) -> bytes:
    """Returns the whole lines in the last few megabytes of a stream's newest file.

    Returns no bytes if that file is compressed, or if there is no file.
    """
    files = [each for each in up_to_written(await disk.hours(folder)) if each.size]
    if not files or files[-1].compressed:
        return b""
    start = max(0, files[-1].size - _SAMPLE_BYTES)
    data = await disk.probe(files[-1].path, start, _SAMPLE_BYTES)
    return data[data.find(b"\n") + 1 if start else 0 : data.rfind(b"\n") + 1]


def _count(codec: Codec[Any, Any], guarantees: LayoutGuarantees, lines: bytes) -> Counter[str]:
    """Parses lines, and counts events, unknown fields and events that need the slow parser."""
    decoder, counts, start = Decoder(codec, guarantees), Counter[str](), 0
    while start < len(lines):
        read = decoder.read(lines, start, len(lines))
        start = read.end
        if isinstance(read, Run):
            counts[codec.stream.label] += len(read.events) + read.filtered
            codec.names.add_counts(read.novelties or {}, counts)
    return counts
