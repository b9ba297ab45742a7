"""The heavy libraries are extras, and a missing one gives its install command."""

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
_NAMES = {"nats": "'nats-py[nkeys]'"}  # where pip's are not the modules'


def require_extra(extra: str, purpose: str, only: int | None = None) -> None:
    """`only` says how many of the extra's packages are needed."""
    packages = _PACKAGES[extra]
    if not all(map(importlib.util.find_spec, packages[:only])):
        names = _NAMES.get(extra) or " ".join(packages)
        raise UsageError(
            f"{purpose} needs the '{extra}' extra: pip install {names} "
            f"(or, in a clone, pip install '.[{extra}]')"
        )
