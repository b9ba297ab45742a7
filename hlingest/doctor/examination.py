"""Runs all the checks of `hlingest doctor`, in the order in which they are shown."""

from hlingest.config import Settings
from hlingest.doctor import files, growth, host, line_formats, snapshots, stalls
from hlingest.doctor.finding import Finding
from hlingest.errors import UsageError
from hlingest.following.node_files import NodeFiles

_NEED_FILES = (
    "node flags",
    "buffering",
    "lag",
    "disk",
    stalls.CHECK,
    line_formats.CHECK,
    growth.CHECK,
)


async def examine(settings: Settings) -> list[Finding]:
    """Checks the node's files, the sources of snapshots and the host, and returns the findings."""
    try:
        node_files = NodeFiles(settings)
        await node_files.disk.start()
    except UsageError as error:
        found = [Finding("permissions", "fail", str(error), "correct data_dir or docker")]
    else:
        try:
            found, output = await files.find_streams(node_files, settings)
            if output:
                found += await files.examine(node_files.disk, output, settings)
                found.append(await stalls.examine(node_files, output, settings))
                found.append(await line_formats.examine(node_files.disk, output, settings))
                found.append(growth.examine(settings))
            else:
                found += [Finding(check, "skip", "there are no files") for check in _NEED_FILES]
            found += await snapshots.examine(node_files.disk, output, settings)
        finally:
            await node_files.disk.stop()
    return found + await host.examine(settings)
