"""Reads keys and tokens. No message ever quotes their content."""

import re
from pathlib import Path

from hlingest.errors import UsageError

_TOKEN = re.compile(r"[!-~]+")


def read_secret(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise UsageError(f"cannot read {path}: {error.strerror}") from error


def read_tokens(path: Path) -> list[str]:
    """One a line. Blank lines and those that begin with # do not count."""
    tokens = []
    for number, line in enumerate(read_secret(path).decode("utf-8-sig", "replace").splitlines(), 1):
        token = line.strip()
        if token and not token.startswith("#"):
            if not _TOKEN.fullmatch(token):
                raise UsageError(f"{path}, line {number}: a token is ASCII without spaces")
            tokens.append(token)
    if not tokens:
        raise UsageError(f"{path} holds no token")
    return tokens
