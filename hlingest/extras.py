"""Checks that optional dependencies are installed, and tells the user how to get missing ones."""

import importlib.util

from hlingest.errors import UsageError

_PACKAGES = {
    "parquet": ("pyarrow", "numpy"),
    "remote": ("fsspec", "s3fs"),
    "plot": ("matplotlib", "pyarrow"),
    "nautilus": ("nautilus_trader",),
    "nats": ("nats",),
    "dask": ("distributed",),
}
_NAMES = {"nats": "'nats-py[nkeys]'"}  # where pip's name differs from the module's


def require_extra(extra: str, purpose: str, only: int | None = None) -> None:
    """Raises a `UsageError` with the install command if a pip extra's packages are missing.

    `purpose` names the feature in the message. If `only` is a number, just that many of the extra's
    packages are checked, counted from the first.
    """
    packages = _PACKAGES[extra]
    if not all(map(importlib.util.find_spec, packages[:only])):
        names = _NAMES.get(extra) or " ".join(packages)
        raise UsageError(
            f"{purpose} needs the '{extra}' extra: pip install {names} "
            f"(or, in a clone, pip install '.[{extra}]')"
        )
