"""Reads keys and tokens from files. No error message ever quotes their content."""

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
    """Returns the access tokens in a file, one to a line, skipping blank lines and # comments."""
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
