"""Formats numbers, times, hashes and addresses as the node writes them."""

from datetime import UTC, datetime
from functools import lru_cache
from random import Random

NS_PER_MS = 1_000_000
NS_PER_SECOND = 1_000_000_000
ZERO_HASH = "0x" + "0" * 64


@lru_cache(maxsize=1 << 16)
def decimal(units: int, places: int) -> str:
    """Formats `units / 10**places` with at least one decimal and no further trailing zeros."""
    whole, fraction = divmod(abs(units), 10**places)
    sign = "-" if units < 0 else ""
    return f"{sign}{whole}.{str(fraction).zfill(places).rstrip('0') or '0'}"


def dollars(amount: float) -> str:
    return decimal(round(amount * 1e6), 6)


def random_hash(rng: Random) -> str:
    return f"0x{rng.getrandbits(256).to_bytes(32).hex()}"


def random_address(rng: Random) -> str:
    return f"0x{rng.getrandbits(160):040x}"


def utc(time_ns: int) -> datetime:
    return datetime.fromtimestamp(time_ns // NS_PER_SECOND, UTC)


def iso_time(time_ns: int) -> str:
    return f"{utc(time_ns):%Y-%m-%dT%H:%M:%S}.{time_ns % NS_PER_SECOND:09d}"
