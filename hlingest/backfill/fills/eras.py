"""Chooses which kind of file to read for each span of time, and finds missing hourly files.

The node has written its trades in several forms over time, and an archive may mix them.
"""

import math
import time
from itertools import groupby, pairwise

from hlingest.backfill.dataset.manifest import GapRecord
from hlingest.backfill.job import Era
from hlingest.errors import printable
from hlingest.inputs.archive import Archive
from hlingest.inputs.kinds import OLD_TRADES, FileKind
from hlingest.node.paths import HourFile, Layout, Stream, hour_start_s
from hlingest.node.times import NS_PER_MS, NS_PER_S
from hlingest.tail.archive import first_key
from hlingest.tail.locate import time_key

_HOUR_S = 3600


def eras_of(archive: Archive, stream: Stream) -> list[Era]:
    """Divides a stream's files into eras: spans of time that are each read from one kind of file.

    If several kinds cover an hour, the preference is by block, streaming, then plain, and the old
    `node_trades` files come last. In the hour where the kind changes, both kinds are read, each for
    its share of the hour.
    """
    best_first = [FileKind(layout, stream) for layout in Layout]
    best_first += [OLD_TRADES] if stream is Stream.FILLS else []
    kinds = [kind for kind in best_first if kind in archive.kinds]
    if len(kinds) < 2:
        return [Era(kind, archive.kinds[kind], -math.inf, math.inf) for kind in kinds]

    def first_ns(file: HourFile) -> int:
        return first_key(file, time_key, archive.open) or 0

    def hour(file: HourFile) -> int:
        return file.hour or int(time.strftime("%Y%m%d%H", time.gmtime(first_ns(file) // NS_PER_S)))

    dated = {kind: [(hour(file), file) for file in archive.kinds[kind]] for kind in kinds}
    best = {each: kind for kind in reversed(kinds) for each, _ in dated[kind]}
    runs = [(kind, list(hours)) for kind, hours in groupby(sorted(best), best.__getitem__)]
    eras: list[Era] = []
    for index, (kind, hours) in enumerate(runs):
        first = runs[index - 1][1][-1] if index else hours[0]
        last = runs[index + 1][1][0] if index + 1 < len(runs) else hours[-1]
        files = [file for each, file in dated[kind] if first <= each <= last]
        from_ms = first_ns(files[0]) // NS_PER_MS if eras else -math.inf
        if eras:
            from_ms = max(from_ms, eras[-1].from_ms)
            eras[-1] = eras[-1]._replace(until_ms=from_ms)
        eras.append(Era(kind, files, from_ms, math.inf))
    return eras


def missing_hours(files: list[HourFile], label: str) -> list[GapRecord]:
    """Returns a gap for each group of consecutive hours that is missing between hourly files.

    This is for files without heights, where nothing else would show the gap.
    """
    gaps = []
    for before, after in pairwise(file for file in files if file.hour):
        start_s, end_s = hour_start_s(before.hour) + _HOUR_S, hour_start_s(after.hour)
        if start_s < end_s:
            gaps.append(
                GapRecord(
                    first_height=None,
                    last_height=None,
                    after_time=start_s * NS_PER_S,
                    before_time=end_s * NS_PER_S,
                    streams=[label],
                    file=printable(after.path, 1000),
                    offset=0,
                    cause=f"the {label} lack the files of {(end_s - start_s) // _HOUR_S} hours",
                )
            )
    return gaps


def holes_in(eras: list[Era]) -> list[GapRecord]:
    """Returns a gap for each group of consecutive hourly files that is missing between two eras or
    inside one.

    Eras whose files have heights are not searched inside, since their readers report the gaps.
    """
    spans = [(era.files, era.label) for era in eras if not era.layout.guarantees.heights]
    spans += [([a.files[-1], b.files[0]], b.label) for a, b in pairwise(eras)]
    return [gap for files, label in spans for gap in missing_hours(files, label)]
