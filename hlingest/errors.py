"""The errors that reach the user as one message without a traceback, and helpers to word them."""


class HlingestError(Exception):
    """The base class of every error that hlingest raises on purpose."""


class UsageError(HlingestError):
    """An error in a flag, setting or path, which the user has to correct."""


class InputError(HlingestError):
    """An error for a file or a server's answer that cannot be read."""


class LimitError(InputError):
    """An error for input that may be valid, but is larger than a setting allows."""


class UnreachableError(InputError):
    """An error for a server that accepted no connection, and so did no work."""


def cause_of(error: Exception) -> str:
    """Returns an exception's message in a short form that is safe to print.

    An `OSError`'s number and path are left out, since the caller's own message names the file.
    """
    return printable(getattr(error, "strerror", None) or str(error), 400)


def printable(text: str | bytes, limit: int = 200) -> str:
    """Cuts untrusted text to `limit` characters, and escapes whatever a terminal would act on."""
    head = text[:limit]
    if isinstance(head, bytes):
        head = head.decode(errors="backslashreplace")
    escaped = "".join(char if char.isprintable() else ascii(char)[1:-1] for char in head)
    return escaped[:limit] + ("…" if max(len(text), len(escaped)) > limit else "")
