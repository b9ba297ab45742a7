"""Reads the streaming diffs a second time, ahead of the engine, for `early` subscribers."""

from hlingest.backend import Backend
from hlingest.daemon.pipeline import Pipeline
from hlingest.following.node_files import NodeFiles, StreamFeeder
from hlingest.node.batches import Diffs
from hlingest.read.layouts import open_stream
from hlingest.read.stream import BlockPart, StreamReader
from hlingest.read.tally import Tally, errors_in
from hlingest.serve.hub import Hub

_MAX_OPEN_BLOCKS = 4  # beyond that the statuses have stalled, and the diffs wait on disk


class EarlyFeed:
    """Publishes book diffs as soon as the node writes them, before their block is complete."""

    def __init__(self, hub: Hub, files: NodeFiles, backend: Backend) -> None:
        self._hub = hub
        self._files = files
        self._backend = backend
        self._tally = Tally()
        self._feeder: StreamFeeder | None = None
        self._epoch = self._doubted_to_height = 0
        self._has_unpublished_lines = False  # read, but held back by _MAX_OPEN_BLOCKS

    async def step(self, pipeline: Pipeline) -> bool:
        """Reads and publishes the next diffs, and returns whether anything was read.

        It opens its reader when early updates are wanted, and closes it when they are not.
        """
        view = self._hub.view
        is_wanted = (
            self._hub.subscriptions.has_early and pipeline.caught_up and not view.books.paused
        )
        # After an unreadable line or a gap, reading restarts once the engine has got that far.
        is_wanted &= view.books.height >= self._doubted_to_height or self._epoch != view.books.epoch
        if self._feeder and not (is_wanted and self._epoch == view.books.epoch):
            await self.close()
        if is_wanted and not self._feeder:
            self._open(pipeline)
        if not self._feeder or len(view.books.overlay.blocks) >= _MAX_OPEN_BLOCKS:
            return False
        reader: StreamReader[Diffs] = self._feeder.reader
        if not (reader.peek() or self._has_unpublished_lines or await self._feeder.pull()):
            return False
        self._has_unpublished_lines = True
        while len(view.books.overlay.blocks) < _MAX_OPEN_BLOCKS:
            is_complete = reader.peek() is not None
            part = reader.pop() if is_complete else reader.open
            if part:
                self._publish(part)
            if not is_complete:
                self._has_unpublished_lines = False
                break
        return True

    async def close(self) -> None:
        feeder, self._feeder = self._feeder, None
        if feeder:
            await feeder.follower.close()

    def _open(self, pipeline: Pipeline) -> None:
        """Starts reading diffs where the engine has got to, if the layout is streaming."""
        state, layout = pipeline.engine.state, pipeline.output.layout
        guarantees = layout.guarantees
        if (
            guarantees.heights
            and not guarantees.one_line_per_block
            and (start := pipeline.diffs_applied_to)
        ):
            self._tally, self._doubted_to_height = Tally(), 0
            reader = open_stream(self._backend.diffs, layout, state.start, self._tally)
            self._feeder = self._files.feeder(layout, reader, start, pipeline.wakeup)
            self._feeder.follower.seems_whole = lambda: True  # what it gives is provisional anyway
            self._epoch = self._hub.view.books.epoch

    def _publish(self, part: BlockPart[Diffs]) -> None:
        """Publishes a block's diffs so far, unless they are already applied or follow an error.

        After an unreadable line or a gap, nothing is published until the engine has passed it.
        """
        counts, _ = self._tally.drain()  # the engine reports these lines
        if errors_in(counts) or counts.get("gap"):
            self._doubted_to_height = min(part.key, self._hub.view.books.height + _MAX_OPEN_BLOCKS)
        if part.key > self._hub.view.books.height >= self._doubted_to_height:
            self._hub.publish_early(part.key, part.time_ns, part.events)
