"""Questions to the stream that publishers and consumers both ask."""

from collections.abc import Awaitable

from nats.js import JetStreamContext
from nats.js.api import RawStreamMsg, StreamInfo
from nats.js.errors import NotFoundError

from hlingest.bus.connection import RefusedError
from hlingest.bus.layout import STREAM, VERSION, coin_of, version_in


async def last_message(stream: JetStreamContext, subject: str) -> RawStreamMsg | None:
    return await _if_there(stream.get_last_msg(STREAM, subject))


async def message_at(stream: JetStreamContext, sequence: int) -> RawStreamMsg | None:
    return await _if_there(stream.get_msg(STREAM, sequence))


async def _if_there(message: Awaitable[RawStreamMsg]) -> RawStreamMsg | None:
    try:
        return await message
    except NotFoundError as error:
        if error.err_code == 10059:  # it is the stream that has gone
            raise
        return None


async def stored_coins(stream: JetStreamContext, kind: str) -> list[str]:
    info = await stream.stream_info(STREAM, subjects_filter=f"hlingest.{kind}.*")
    return [coin_of(subject) for subject in info.state.subjects or ()]


def identity(info: StreamInfo) -> str:
    """Differs for a stream that was deleted and made anew, whose sequences mean other things."""
    description = info.config.description
    return str(description if version_in(description) else info.created)


def check_version(info: StreamInfo) -> None:
    if (found := version_in(info.config.description)) and found[0] > VERSION:
        raise RefusedError(f"the stream {STREAM} has version {found[0]}; upgrade hlingest")
