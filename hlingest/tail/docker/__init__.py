"""The node's files inside a container, through `docker exec`."""

from hlingest.tail.docker.disk import DockerDisk

__all__ = ["DockerDisk"]
