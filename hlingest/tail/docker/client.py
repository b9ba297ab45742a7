"""Runs scripts in a container, through the docker command."""

import asyncio
import contextlib
import os
import secrets
import subprocess
from asyncio.subprocess import PIPE, Process

from hlingest.errors import printable
from hlingest.node.guard import forbidden_word
from hlingest.tail.docker import scripts

TIMEOUT_S = 20
_MAX_ANSWER_BYTES = 128 << 20
_STATUS_BYTES = 3
_ENDING_S = 1


class Container:
    """A Docker container in which shell scripts can be run.

    Short requests go to one lasting shell, since each `docker exec` takes some 100 ms.
    """

    def __init__(self, name: str) -> None:
        self.name = name
        self._target = "" if forbidden_word([name]) else name
        self._session: Process | None = None
        self._end_marker = secrets.token_hex(16).encode()
        self._lock = asyncio.Lock()

    async def ask(self, request: str, path: str, *numbers: int) -> bytes:
        """Runs a function of `scripts.SESSION` on a path in the container, and returns its output.

        Raises `OSError` if the function fails, or docker does not answer in time.
        """
        question = " ".join([request, *map(str, numbers)]).encode() + b"\n%b\n" % os.fsencode(path)
        async with self._lock:
            try:
                async with asyncio.timeout(TIMEOUT_S):
                    answer, status = await self._exchange(question)
            except BaseException as error:  # half an answer would pass for the next one
                await self.close()
                if isinstance(error, TimeoutError):
                    raise OSError(f"docker gave no answer in {TIMEOUT_S} s") from None
                raise
        if status:
            raise OSError(complaint(answer or f"{request} {path} failed".encode()))
        return answer

    def spawn(self, script: str, path: str, *numbers: int) -> "subprocess.Popen[bytes]":
        """Starts a script in its own `docker exec`, and sends it the path on standard input."""
        command = [*self._command(script), *map(str, numbers)]
        process = subprocess.Popen(command, stdin=PIPE, stdout=PIPE, stderr=PIPE)
        assert process.stdin
        with contextlib.suppress(BrokenPipeError):  # its exit will tell why
            os.write(process.stdin.fileno(), os.fsencode(path) + b"\n")
        return process

    async def close(self) -> None:
        """Ends the lasting shell. The next request starts a new one."""
        session, self._session = self._session, None
        if self._target != self.name:
            self._target = ""  # a container that is made anew has a new id
        if session and session.stdin:
            session.stdin.close()
            try:
                await asyncio.wait_for(session.communicate(), _ENDING_S)
            except TimeoutError:
                with contextlib.suppress(ProcessLookupError):
                    session.kill()

    async def _exchange(self, question: bytes) -> tuple[bytes, int]:
        """Sends a request to the lasting shell, and returns its output and its exit status."""
        if self._session is None:
            self._target = self._target or await self._find_id()
            self._session = await _start(self._command(scripts.SESSION))
            question = self._end_marker + b"\n" + question
        session = self._session
        assert session.stdin and session.stdout and session.stderr
        session.stdin.write(question)
        try:
            answer = await session.stdout.readuntil(self._end_marker)
            status = int(await session.stdout.readexactly(_STATUS_BYTES))
        except asyncio.IncompleteReadError as error:
            error_output = await session.stderr.read(1000) or error.partial
            raise OSError(complaint(error_output or b"the container has stopped")) from None
        except asyncio.LimitOverrunError:
            raise OSError("docker: the answer is too long") from None
        return answer.removesuffix(self._end_marker), status

    def _command(self, script: str) -> list[str]:
        return ["docker", "exec", "-i", self._target, "sh", "-c", script, "sh"]

    async def _find_id(self) -> str:
        process = await _start(["docker", "ps", "--all", "--format", "{{.ID}} {{.Names}}"])
        listing, error_output = await process.communicate()
        if process.returncode:
            raise OSError(complaint(error_output))
        for line in os.fsdecode(listing).splitlines():
            container_id, _, names = line.partition(" ")
            if self.name in names.split(","):
                return container_id
        raise OSError(f"No such container: {self.name}")


async def _start(command: list[str]) -> Process:
    return await asyncio.create_subprocess_exec(
        *command, stdin=PIPE, stdout=PIPE, stderr=PIPE, limit=_MAX_ANSWER_BYTES
    )


def complaint(error_output: bytes) -> str:
    """Turns docker's error output into a short, printable message."""
    return f"docker: {printable(error_output.strip(), 300)}"
