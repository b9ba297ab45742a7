"""Questions to the stream that publishers and consumers both ask."""

import asyncio
from collections.abc import Awaitable

from nats.js import JetStreamContext
from nats.js.api import RawStreamMsg, StreamInfo
from nats.js.errors import NotFoundError

from hlingest.bus.connection import RefusedError
from hlingest.bus.errors import NO_STREAM
from hlingest.bus.layout import MARKS, STREAM, VERSION, coin_of, version_in
from hlingest.v1 import orderbook_pb2 as pb

_AT_ONCE = 32


async def last_message(stream: JetStreamContext, subject: str) -> RawStreamMsg | None:
    return await _if_there(stream.get_last_msg(STREAM, subject))


async def last_messages(stream: JetStreamContext, subjects: list[str]) -> list[RawStreamMsg | None]:
    found: list[RawStreamMsg | None] = []
    for start in range(0, len(subjects), _AT_ONCE):
        some = subjects[start : start + _AT_ONCE]
        found += await asyncio.gather(*(last_message(stream, each) for each in some))
    return found


async def message_at(stream: JetStreamContext, sequence: int) -> RawStreamMsg | None:
    return await _if_there(stream.get_msg(STREAM, sequence))


async def _if_there(message: Awaitable[RawStreamMsg]) -> RawStreamMsg | None:
    try:
        return await message
    except NotFoundError as error:
        if error.err_code == NO_STREAM:
            raise
        return None


async def stored_coins(stream: JetStreamContext, kind: str) -> list[str]:
    info = await stream.stream_info(STREAM, subjects_filter=f"hlingest.{kind}.*")
    return [coin_of(subject) for subject in info.state.subjects or ()]


async def last_reports(stream: JetStreamContext) -> list[pb.PublisherMark]:
    """Returns the last progress report for each set of coins that has been published."""
    scopes = await stored_coins(stream, "marks")
    messages = await last_messages(stream, [f"{MARKS}.{scope}" for scope in scopes])
    return [pb.PublisherMark.FromString(each.data or b"") for each in messages if each]


def identity(info: StreamInfo) -> str:
    """Differs for a stream that was deleted and made anew, whose sequences mean other things."""
    description = info.config.description
    return str(description if version_in(description) else info.created)


def check_version(info: StreamInfo) -> None:
    if (found := version_in(info.config.description)) and found[0] > VERSION:
        raise RefusedError(f"the stream {STREAM} has version {found[0]}; upgrade hlingest")
