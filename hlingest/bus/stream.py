"""Look-ups in the JetStream stream that both publishers and consumers make."""

import asyncio
import contextlib
from collections.abc import Awaitable, Iterator

from google.protobuf.message import DecodeError
from nats.js import JetStreamContext
from nats.js.api import RawStreamMsg, StreamInfo
from nats.js.errors import NotFoundError

from hlingest.bus.connection import RefusedError
from hlingest.bus.errors import NO_STREAM
from hlingest.bus.layout import REPORTS, STREAM, VERSION, coin_of, trade_cursor, version_in
from hlingest.errors import InputError, printable
from hlingest.v1 import orderbook_pb2 as pb

_REQUESTS_AT_ONCE = 32


async def last_message(stream: JetStreamContext, subject: str) -> RawStreamMsg | None:
    """Returns the last message stored on a NATS subject, or None if the subject is empty."""
    return await _none_if_missing(stream.get_last_msg(STREAM, subject))


async def last_messages(stream: JetStreamContext, subjects: list[str]) -> list[RawStreamMsg | None]:
    """Returns the last stored message of each NATS subject, with None for an empty subject."""
    found: list[RawStreamMsg | None] = []
    for start in range(0, len(subjects), _REQUESTS_AT_ONCE):
        some = subjects[start : start + _REQUESTS_AT_ONCE]
        found += await asyncio.gather(*(last_message(stream, each) for each in some))
    return found


async def message_at(stream: JetStreamContext, sequence: int) -> RawStreamMsg | None:
    """Returns the message with a JetStream sequence number, or None if the stream lacks it."""
    return await _none_if_missing(stream.get_msg(STREAM, sequence))


async def _none_if_missing(message: Awaitable[RawStreamMsg]) -> RawStreamMsg | None:
    """Awaits a look-up, and returns None if the message is missing. A missing stream raises."""
    try:
        return await message
    except NotFoundError as error:
        if error.err_code == NO_STREAM:
            raise
        return None


async def stored_coins(stream: JetStreamContext, kind: str) -> list[str]:
    """Returns the coins for which the stream has messages of one kind, such as "deltas"."""
    info = await stream.stream_info(STREAM, subjects_filter=f"hlingest.{kind}.*")
    return [coin_of(subject) for subject in info.state.subjects or ()]


async def last_reports(stream: JetStreamContext) -> list[pb.PublisherMark]:
    """Returns the last progress report for each set of coins that has been published."""
    scopes = await stored_coins(stream, "marks")
    messages = await last_messages(stream, [f"{REPORTS}.{each}" for each in scopes])
    reports = []
    for message in filter(None, messages):
        with expecting_ours(message):
            report = pb.PublisherMark.FromString(message.data or b"")
            reports.append(report)
            if report.cursor:
                trade_cursor(report.cursor)  # only to check it
    return reports


@contextlib.contextmanager
def expecting_ours(message: RawStreamMsg) -> Iterator[None]:
    """Raises `InputError` if the code in the context fails to parse a stored NATS message.

    The error names the message, and says that hlingest did not write it.
    """
    try:
        yield
    except (KeyError, ValueError, TypeError, DecodeError):
        place = f"message {message.seq} on {printable(message.subject or '')}"
        raise InputError(f"{place} is not hlingest's; delete it from the stream") from None


def identity(info: StreamInfo) -> str:
    """Returns a text that identifies a NATS stream, and changes if the stream is made anew.

    A stream that is deleted and created again reuses the old sequence numbers for other messages.
    """
    description = info.config.description
    return str(description if version_in(description) else info.created)


def check_version(info: StreamInfo) -> None:
    """Raises `RefusedError` if the stream has a newer format than this release can read."""
    if (found := version_in(info.config.description)) and found[0] > VERSION:
        raise RefusedError(f"the stream {STREAM} has version {found[0]}; upgrade hlingest")
