"""Coins' names where they become part of a path."""

import hashlib
import re


def file_stem(coin: str) -> str:
    """Safe in any path, and distinct even where case is ignored."""
    if re.fullmatch("[A-Z0-9]{1,64}", coin):
        return coin
    digest = hashlib.sha256(coin.encode()).hexdigest()[:10]
    return f"{re.sub('[^A-Za-z0-9]', '_', coin)[:64]}_{digest}"
