"""Creates the JetStream stream, or checks that the existing one suits the publisher."""

import structlog
from nats.js import JetStreamContext
from nats.js.api import RetentionPolicy, StreamConfig, StreamInfo
from nats.js.errors import APIError, NotFoundError

from hlingest.bus import layout
from hlingest.bus.connection import RefusedError
from hlingest.bus.errors import SUBJECTS_TAKEN, refuse_unless_creation_may_succeed
from hlingest.bus.stream import check_version
from hlingest.config import PublishSettings
from hlingest.errors import printable

log = structlog.get_logger()

LARGEST_MESSAGE = 1 << 20

_SUBJECTS = "hlingest.>"
_BLOCK_S = 0.07  # the usual time between blocks


async def open_stream(jetstream: JetStreamContext, settings: PublishSettings) -> StreamInfo:
    """Returns the JetStream stream's info, after creating the stream if it does not exist.

    Raises `RefusedError` if the stream cannot be created, or its configuration is unusable.
    """
    try:
        info = await jetstream.stream_info(layout.STREAM)
    except NotFoundError:
        info = await _create(jetstream, settings)
    check_version(info)
    if flaw := _flaw_of(info.config, settings):
        raise RefusedError(f"the stream {layout.STREAM} {flaw}")
    return info


def warn_of_settings(config: StreamConfig, settings: PublishSettings) -> None:
    """Logs warnings if the existing NATS stream's limits are not as they should be.

    One is for replicas, limits or a duplicate window that differ from `settings`. The other is for
    a stream that keeps messages for less than twice the interval between snapshots.
    """
    keeps_too_briefly = 0 < (config.max_age or 0) < 2 * _BLOCK_S * settings.nats_snapshot_blocks
    keeps_too_few = 0 < (config.max_msgs_per_subject or 0) < 2 * settings.nats_snapshot_blocks
    if keeps_too_briefly or keeps_too_few:
        log.warning("the stream drops snapshots before the next are due; keep them for longer")
    wanted = _config_for(settings)
    names = ("num_replicas", "max_age", "max_bytes", "duplicate_window")
    found = {name: getattr(config, name) for name in names}
    if others := {name: value for name, value in found.items() if value != getattr(wanted, name)}:
        log.warning("the stream exists with other settings, which stay", **others)


async def _create(jetstream: JetStreamContext, settings: PublishSettings) -> StreamInfo:
    try:
        return await jetstream.add_stream(_config_for(settings))
    except APIError as error:
        refuse_unless_creation_may_succeed(error)
        if error.err_code == SUBJECTS_TAKEN:
            await _refuse_if_another_has_the_subjects(jetstream)
        raise


async def _refuse_if_another_has_the_subjects(jetstream: JetStreamContext) -> None:
    try:
        name = await jetstream.find_stream_name_by_subject(_SUBJECTS)
    except NotFoundError:
        return
    if name != layout.STREAM:
        cause = f"the stream {printable(name)} has subjects of {_SUBJECTS}"
        raise RefusedError(f"cannot create the stream {layout.STREAM}: {cause}")


def _flaw_of(config: StreamConfig, settings: PublishSettings) -> str | None:
    """Returns why a stream's configuration is unusable, or None if it is fine."""
    made_with = layout.version_in(config.description)
    if config.subjects != [_SUBJECTS] or config.retention != RetentionPolicy.LIMITS:
        return f"must take {_SUBJECTS} and keep by limits"
    if config.sealed or config.no_ack:
        return "must not be sealed, and must acknowledge messages"
    if 0 < (config.max_msg_size or 0) < LARGEST_MESSAGE:
        return "needs a max_msg_size of at least 1 MB"
    if made_with and made_with[1] != settings.nats_snapshot_blocks:
        return f"needs nats_snapshot_blocks = {made_with[1]}"
    return None


def _config_for(settings: PublishSettings) -> StreamConfig:
    return StreamConfig(
        name=layout.STREAM,
        description=layout.description(settings.nats_snapshot_blocks),
        subjects=[_SUBJECTS],
        retention=RetentionPolicy.LIMITS,
        num_replicas=settings.nats_replicas,
        max_age=settings.nats_max_age_s,
        max_bytes=settings.nats_max_bytes or -1,
        duplicate_window=min(settings.nats_duplicate_window_s, settings.nats_max_age_s),
    )
