"""What every part of the daemon works with."""

from dataclasses import dataclass

from hlingest.config import Settings
from hlingest.ingest.backend import Backend
from hlingest.serve.hub import Hub
from hlingest.serve.monitor import Monitor
from hlingest.tail.disk import Disk


@dataclass(frozen=True)
class Parts:
    settings: Settings
    backend: Backend
    disk: Disk
    monitor: Monitor
    hub: Hub
