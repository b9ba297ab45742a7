"""Reads the node's files inside a container, through `docker exec`.

Read `disk` first, which implements `Disk`. It uses `client` to run the shell `scripts`.
"""

from hlingest.tail.docker.disk import DockerDisk

__all__ = ["DockerDisk"]
