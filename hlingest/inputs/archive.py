"""Sorts listed files by layout and stream. Each file is either used, or skipped with a reason."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field

from hlingest.errors import InputError, UsageError, printable
from hlingest.inputs.kinds import FileKind, kind_by_content, kind_by_name
from hlingest.inputs.listing import Listing, Skipped
from hlingest.node.paths import BOOK_STREAMS, Chunk, HourFile, Layout, Stream
from hlingest.tail.archive import Opener, first_key, open_local, read_files
from hlingest.tail.locate import height_key, oid_key, time_key

_NAMED_IN_A_WARNING = 3


@dataclass
class Archive:
    """The input files of a replay or a backfill, grouped by layout and stream, in reading order."""

    layout: Layout  # the one from which the books are built
    kinds: dict[FileKind, list[HourFile]]  # has no statuses or diffs of other layouts
    skipped: list[Skipped] = field(default_factory=list)
    open: Opener = open_local

    @property
    def files(self) -> dict[Stream, list[HourFile]]:
        """Returns each stream's files in the layout from which the books are built."""
        return {
            stream: files
            for (layout, stream), files in self.kinds.items()
            if stream and layout is self.layout
        }

    def drop(self, kind: FileKind, reason: str) -> None:
        """Stops using the files of one layout and stream, and lists them as skipped."""
        self.skipped += [Skipped(file.path, reason) for file in self.kinds.pop(kind, ())]


def group_by_stream(
    listing: Listing,
    opener: Opener,
    spent: Collection[HourFile] = (),
    *,
    reads_misc_events: bool = False,
) -> Archive:
    """Groups listed files by layout and stream, and chooses the layout to build books from.

    The choice prefers a layout with statuses or diffs that are not in `spent`, the files that an
    earlier backfill has read; then one with both statuses and diffs; then one with heights. Raises
    if no file is usable.
    """
    skipped = list(listing.skipped)
    found = dict(_with_kinds(listing, opener, skipped))
    for file, kind in list(found.items()):
        if kind.stream is Stream.MISC_EVENTS and not reads_misc_events:
            skipped.append(Skipped(file.path, "only a Parquet backfill reads misc_events"))
            del found[file]
    if not found:
        raise _nothing_found(listing, skipped)
    is_streaming = any(kind.layout is Layout.STREAMING for kind in found.values())
    likely = Layout.STREAMING if is_streaming else Layout.BY_BLOCK
    kinds: dict[FileKind, list[HourFile]] = {}
    for file, kind in found.items():
        kinds.setdefault(FileKind(kind.layout or likely, kind.stream), []).append(file)

    def worth(layout: Layout) -> tuple[bool, bool, int, bool]:
        books = [
            files
            for (each, stream), files in kinds.items()
            if each is layout and stream in BOOK_STREAMS
        ]
        has_unread = any(file not in spent for files in books for file in files)
        return bool(books), has_unread, len(books), layout.guarantees.heights

    best = max((each for each in Layout if any(kind.layout is each for kind in kinds)), key=worth)
    archive = Archive(best, kinds, skipped, opener)
    for kind in list(kinds):
        if kind.layout is not best and kind.stream in BOOK_STREAMS:
            archive.drop(kind, f"the books are built from the {best} files")
        else:
            kinds[kind] = _in_order(kinds[kind], opener, skipped)
    return archive


def describe_skipped(skipped: Collection[Skipped]) -> Iterator[str]:
    """Yields one warning for each reason why files were skipped, naming the first few files."""
    paths: defaultdict[str, list[str]] = defaultdict(list)
    for each in skipped:
        paths[each.reason].append(printable(each.path, 400))
    for reason, some in paths.items():
        more = len(some) - _NAMED_IN_A_WARNING
        names = ", ".join(some[:_NAMED_IN_A_WARNING])
        if more > 0:
            names += f" and {more:,} more"
        yield f"passed over {names}: {reason}"


def _with_kinds(
    listing: Listing, opener: Opener, skipped: list[Skipped]
) -> Iterator[tuple[HourFile, FileKind]]:
    """Yields each usable file with its layout and stream, and adds the others to `skipped`."""
    # A node's data folder holds much else, which is not worth opening.
    has_streams = any(kind_by_name(file.path) for file in listing.files)
    for file in listing.files:
        kind, is_named = kind_by_name(file.path), file.path in listing.named
        name = file.path.rpartition("/")[2]
        try:
            if not is_named and (name.startswith(".") or name.endswith((".tmp", ".part"))):
                raise InputError("hidden or unfinished, by its name")
            if has_streams and not (kind or is_named):
                raise InputError("outside the folders of statuses, diffs, fills and misc_events")
            if not file.size:
                raise InputError("it is empty")
            yield file, kind if kind and file.hour else _confirmed(kind, file, opener)
        except InputError as error:
            skipped.append(Skipped(file.path, str(error)))


def _confirmed(by_name: FileKind | None, file: HourFile, opener: Opener) -> FileKind:
    """Returns a file's layout and stream, as its first lines show them.

    `by_name` is the layout and stream that the folder's name suggests. It is returned instead if it
    names the same stream as the lines do.
    """
    kind = kind_by_content(file, opener)
    return by_name if by_name and by_name.stream is kind.stream else kind


def _nothing_found(listing: Listing, skipped: list[Skipped]) -> InputError | UsageError:
    first = next(describe_skipped(skipped[:1]), "it is empty").removeprefix("passed over ")
    if listing.named or any(file.hour for file in listing.files):
        return InputError(f"nothing is readable: {first}")
    return UsageError(f"the input holds no node files: {first}")


def _in_order(files: list[HourFile], opener: Opener, skipped: list[Skipped]) -> list[HourFile]:
    """Sorts one stream's files by the hour in their names or, failing that, by their first lines.

    Of several files for one hour in one folder, the longest is kept and the rest go to `skipped`.
    """
    copies: defaultdict[tuple[str, int], list[HourFile]] = defaultdict(list)
    for file in files:
        place = file.path.rpartition("/")[0] if file.hour else file.path
        copies[place, file.hour].append(file)
    files = [_longest(each, opener, skipped) for each in copies.values()]
    if max(Counter(file.hour for file in files).values()) == 1 and all(each.hour for each in files):
        return sorted(files)
    return sorted(files, key=lambda file: first_key(file, _any_key, opener) or 0)


def _longest(copies: list[HourFile], opener: Opener, skipped: list[Skipped]) -> HourFile:
    """Returns the longest of several files for one hour, and adds the others to `skipped`.

    Lengths are compared decompressed. Compressing or decompressing may have been interrupted, so
    either file can be the short one.
    """
    if len(copies) == 1:
        return copies[0]

    def length(file: HourFile) -> int:
        if file.path[-1].isdigit():
            return file.size
        return sum(len(each.data) for each in read_files([file], opener) if isinstance(each, Chunk))

    best = max(sorted(copies), key=length)
    reason = "another copy of this hour is read, which is no shorter"
    skipped += [Skipped(file.path, reason) for file in copies if file is not best]
    return best


def _any_key(lines: bytes) -> int | None:
    return height_key(lines) or time_key(lines) or oid_key(lines)
