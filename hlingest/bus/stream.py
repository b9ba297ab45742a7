"""Questions to the stream that publishers and consumers both ask."""

from nats.js import JetStreamContext
from nats.js.api import RawStreamMsg, StreamInfo
from nats.js.errors import NotFoundError

from hlingest.bus.connection import RefusedError
from hlingest.bus.layout import STREAM, VERSION, coin_of, version_in


async def last_message(stream: JetStreamContext, subject: str) -> RawStreamMsg | None:
    try:
        return await stream.get_last_msg(STREAM, subject)
    except NotFoundError as error:
        if error.err_code == 10059:  # it is the stream that has gone
            raise
        return None


async def stored_coins(stream: JetStreamContext, kind: str) -> list[str]:
    info = await stream.stream_info(STREAM, subjects_filter=f"hlingest.{kind}.*")
    return [coin_of(subject) for subject in info.state.subjects or ()]


def check_version(info: StreamInfo) -> None:
    if (found := version_in(info.config.description)) and found[0] > VERSION:
        raise RefusedError(f"the stream {STREAM} has version {found[0]}; upgrade hlingest")
