"""The hlingest that a probe observes: today's code, or a release's."""

from collections.abc import Callable
from typing import NamedTuple

from tests.support.process import hlingest, start


class Program(NamedTuple):
    """By default today's code, which has to offer all that a probe asks for."""

    start_daemon: Callable | None = None  # like the fixture of that name
    command: list | None = None
    # Whether it has that command, flag, choice, setting or gRPC call.
    offers: Callable = lambda name: True

    def run(self, *arguments):
        return hlingest(*arguments, command=self.command)

    def start(self, *arguments, **outputs):
        return start(arguments, {}, self.command, **outputs)
