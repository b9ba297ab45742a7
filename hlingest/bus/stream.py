"""Questions to the stream that publishers and consumers both ask."""

import asyncio
import contextlib
from collections.abc import Awaitable, Iterator

from google.protobuf.message import DecodeError
from nats.js import JetStreamContext
from nats.js.api import RawStreamMsg, StreamInfo
from nats.js.errors import NotFoundError

from hlingest.bus.connection import RefusedError
from hlingest.bus.errors import NO_STREAM
from hlingest.bus.layout import MARKS, STREAM, VERSION, coin_of, trade_cursor, version_in
from hlingest.errors import InputError, printable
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
    reports = []
    for message in filter(
        None, await last_messages(stream, [f"{MARKS}.{each}" for each in scopes])
    ):
        with expecting_ours(message):
            reports.append(report := pb.PublisherMark.FromString(message.data or b""))
            if report.cursor:
                trade_cursor(report.cursor)
    return reports


@contextlib.contextmanager
def expecting_ours(message: RawStreamMsg) -> Iterator[None]:
    """Turns a failure to read a stored message into an `InputError` that names it."""
    try:
        yield
    except (KeyError, ValueError, TypeError, DecodeError):
        place = f"message {message.seq} on {printable(message.subject or '')}"
        raise InputError(f"{place} is not hlingest's; delete it from the stream") from None


def identity(info: StreamInfo) -> str:
    """Differs for a stream that was deleted and made anew, whose sequences mean other things."""
    description = info.config.description
    return str(description if version_in(description) else info.created)


def check_version(info: StreamInfo) -> None:
    if (found := version_in(info.config.description)) and found[0] > VERSION:
        raise RefusedError(f"the stream {STREAM} has version {found[0]}; upgrade hlingest")
