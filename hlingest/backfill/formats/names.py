"""Turns coin names into safe file names."""

import hashlib
import re


def file_stem(coin: str) -> str:
    """Returns a coin's file name (no suffix), safe in any path and unique even ignoring case."""
    if re.fullmatch("[A-Z0-9]{1,64}", coin):
        return coin
    digest = hashlib.sha256(coin.encode()).hexdigest()[:10]
    return f"{re.sub('[^A-Za-z0-9]', '_', coin)[:64]}_{digest}"
