"""Failures that reach the user as one message, without a traceback."""


class HlingestError(Exception):
    """The root of every error that hlingest raises on purpose."""


class UsageError(HlingestError):
    """A wrong flag, setting or path: the user has to change something."""


class InputError(HlingestError):
    """A file or an answer that cannot be read."""


class LimitError(InputError):
    """Input that may be sound, but is larger than a setting allows."""


class UnreachableError(InputError):
    """A server that took no connection, and so did no work."""


def cause_of(error: Exception) -> str:
    """Without an `OSError`'s number and path, which the caller words better."""
    return printable(getattr(error, "strerror", None) or str(error), 400)


def printable(text: str | bytes, limit: int = 200) -> str:
    """Cut foreign text short and escape whatever a terminal would act on."""
    head = text[:limit]
    if isinstance(head, bytes):
        head = head.decode(errors="backslashreplace")
    escaped = "".join(char if char.isprintable() else ascii(char)[1:-1] for char in head)
    return escaped[:limit] + ("…" if max(len(text), len(escaped)) > limit else "")
