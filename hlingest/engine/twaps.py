"""Numbers the status events of TWAP orders within each block."""

from collections.abc import Hashable
from dataclasses import dataclass

from hlingest.engine.events import EventBlock
from hlingest.engine.numbering import NumberingEngine
from hlingest.node.cursor import END
from hlingest.node.times import NS_PER_MS, parse_time
from hlingest.node.twaps import TwapStatus
from hlingest.read.stream import BlockPart


@dataclass(slots=True)
class TwapBlock(EventBlock):
    """All or some of one block's status events of TWAP orders."""

    statuses: dict[int, TwapStatus]  # by their index in the block

    def __len__(self) -> int:
        return len(self.statuses)

    def drop_through(self, index: int) -> None:
        self.statuses = {at: status for at, status in self.statuses.items() if at > index}


class TwapEngine(NumberingEngine[TwapStatus, TwapBlock]):
    """An engine that turns the lines of `node_twap_statuses` into blocks of numbered statuses."""

    def _empty_block(
        self, height: int, time_ns: int, part: BlockPart[list[TwapStatus]]
    ) -> TwapBlock:
        return TwapBlock(height, time_ns, END, [], part.end, {})

    def _identity(self, event: TwapStatus) -> Hashable:
        return event["twap_id"], str(event["status"])

    def _time_ms(self, event: TwapStatus) -> int | None:
        return parse_time(event["time"]) // NS_PER_MS if "time" in event else None

    def _keep(self, block: TwapBlock, index: int, event: TwapStatus) -> None:
        block.statuses[index] = event
