"""The writers of each output format."""

from typing import Literal

Format = Literal["parquet", "tardis", "hftbacktest", "nautilus"]
