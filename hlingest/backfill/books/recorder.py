"""Passes a segment's blocks to the output format, and records what the manifest needs of them.

That is which blocks were written, where full books were stored, and where books became inexact.
"""

from pydantic import BaseModel, Field

from hlingest.backfill.books.block_range import Handover
from hlingest.backfill.dataset.manifest import BlockRef, Inexact, Opening
from hlingest.backfill.formats.sinks import BlockContext, format_module
from hlingest.backfill.job import Job
from hlingest.backfill.outcome import Outcome
from hlingest.book.quality import Quality
from hlingest.engine.books import Update
from hlingest.engine.state import State
from hlingest.node.paths import Stream
from hlingest.node.times import NS_PER_MS
from hlingest.read.blocks import Block

_USUAL_BLOCK_NS = 69 * NS_PER_MS


class Carried(BaseModel):
    """The state, apart from the books, that a shard carries from one segment to the next."""

    restarts: bool = False  # the next block's books do not follow from the rows so far
    has_blocks: bool = False
    has_rows: bool = False
    next_seq: dict[str, dict[str, int]] = {}  # by dataset and coin; only without heights
    contradicted: list[str] = []  # coins that an event has contradicted since the last snapshot
    reading: dict[Stream, str] = {}  # the files of the last block


class RowsOutcome(Outcome):
    """The fields of a book-building task's result that the `Recorder` sets while writing rows."""

    carried: Carried = Carried()
    began_ns: int = 0  # fills from this time on are not in the first books
    assumed_ns: int = 0  # the time assumed for the block before the range, if that mattered
    openings: list[Opening] = Field(default_factory=list)
    inexact: list[Inexact] = Field(default_factory=list)  # each lasts to the range's end


class Recorder:
    """A filter that passes the blocks between `--from` and `--to` to the output format's book sink.

    It records in the task's result which blocks were written, where a full copy of the books was
    stored, and where books became inexact.
    """

    def __init__(
        self, job: Job, entry: Handover, shard: int, state: State, outcome: RowsOutcome
    ) -> None:
        self._job, self._entry, self._state, self._outcome = job, entry, state, outcome
        self._sink = format_module(job).book_sink(job, shard, state, outcome.carried.next_seq)
        self._context: BlockContext | None = None
        self._last_height: int | None = None

    def before_block(self, block: Block) -> None:
        """Lets the sink store a copy of the books before a block changes them, if a copy is due.

        Also records the block, and any such copy, in the task's result. A block before `--from`
        gets no rows, so a copy is then due at the first block that does.
        """
        state, outcome, carried = self._state, self._outcome, self._outcome.carried
        time_ns, previous_ns = block.time_ns or state.time_ns, state.time_ns
        if not carried.has_blocks:
            previous_ns = self._entry.previous_ns or previous_ns or time_ns - _USUAL_BLOCK_NS
            if self._job.guarantees.heights:
                outcome.began_ns = time_ns
        for stream, part in ((Stream.STATUSES, block.statuses), (Stream.DIFFS, block.diffs)):
            if part and part.path:
                carried.reading[stream] = part.path
        is_first = not carried.has_blocks
        carried.has_blocks = True
        self._context = None  # stays None before the window, so that `add` writes no rows
        if not time_ns or self._job.window.is_before(block.height, time_ns):
            outcome.saw_before, carried.restarts = outcome.saw_before or bool(time_ns), True
            return
        emptied = self._entry.emptied if is_first else ()
        times = (time_ns, block.local_ns, previous_ns)
        context = BlockContext(
            block.height, *times, carried.restarts, emptied, follows_gap=bool(block.gaps)
        )
        if is_first:
            outcome.assumed_ns = previous_ns
        if not carried.has_rows:
            block_ref = BlockRef(height=state.height or block.height or None, time=time_ns)
            self._note_inexact([None, *state.qualities.single], block_ref)
        self._context, self._last_height = context, state.height
        carried.restarts, carried.has_rows = False, True
        if self._sink.before_block(context):
            outcome.openings.append(
                Opening(
                    height=block.height or None,
                    time=time_ns,
                    after_height=state.height,
                    after_time=state.time_ns or None,
                    stops_unknown=state.stops_unknown,
                )
            )
        for stream, part in ((Stream.STATUSES, block.statuses), (Stream.DIFFS, block.diffs)):
            if part:
                outcome.cover(stream.label, block.height, time_ns)

    def add(self, update: Update) -> None:
        """Counts an applied block's events, and writes its rows unless it is before `--from`.

        Also records in the task's result any book whose quality the block lowered.
        """
        self._outcome.counts.update(statuses=len(update.statuses), diffs=len(update.diffs))
        if context := self._context:
            self._sink.add(update, context)
            if None in update.lowered and self._last_height:  # the blocks between may be lost
                block_ref = BlockRef(height=self._last_height + 1, time=context.previous_ns + 1)
                self._note_inexact(update.lowered, block_ref)
            elif update.lowered:
                block_ref = BlockRef(height=context.height or None, time=context.time_ns)
                self._note_inexact(update.lowered, block_ref)

    def close(self) -> None:
        self._outcome.files = self._sink.close()

    def _note_inexact(self, coins: list[str | None], first: BlockRef) -> None:
        """Records in the task's result which of these coins' books are inexact from block `first`.

        A None among `coins` stands for the default quality, that of every coin without one of its
        own.
        """
        qualities = self._state.qualities
        for coin in coins:
            quality = qualities.shared if coin is None else qualities.of(coin)
            if quality is not Quality.EXACT:
                fields = {"coin": coin, "quality": quality.label, "first": first, "last": first}
                self._outcome.inexact.append(Inexact.model_validate(fields))
