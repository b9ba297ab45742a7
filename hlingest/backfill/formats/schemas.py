"""Defines the columns of each Parquet table. docs/datasets.md describes them."""

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from hlingest.node.numbers import DECIMALS

TIME = pa.timestamp("ns", "UTC")
NUMBER = pa.decimal128(38, DECIMALS)
# Fills have up to ten decimals. With many more, DuckDB's product of two would overflow.
FILL_NUMBER = pa.decimal128(38, 12)
TEXT, WHOLE, FLAG = pa.string(), pa.int64(), pa.bool_()

_BLOCK = {"time": TIME, "local_time": TIME, "height": WHOLE, "coin": TEXT}
_BOOK = {**_BLOCK, "quality": TEXT}
_ORDER = {
    "oid": WHOLE,
    "side": TEXT,
    "px": NUMBER,
    "sz": NUMBER,
    "orig_sz": NUMBER,
    "user": TEXT,
    "cloid": TEXT,
    "tif": TEXT,
    "order_type": TEXT,
    "reduce_only": FLAG,
}
_TRIGGER = {"trigger_px": NUMBER, "trigger_condition": TEXT, "is_position_tpsl": FLAG}
_FILL = {
    **_BLOCK,
    "index": WHOLE,
    "user": TEXT,
    "side": TEXT,
    "px": FILL_NUMBER,
    "sz": FILL_NUMBER,
    "oid": WHOLE,
    "tid": WHOLE,
    "crossed": FLAG,
    "dir": TEXT,
    "start_position": FILL_NUMBER,
    "closed_pnl": FILL_NUMBER,
    "fee": FILL_NUMBER,
    "fee_token": TEXT,
    "builder": TEXT,
    "builder_fee": FILL_NUMBER,
    "deployer_fee": FILL_NUMBER,
    "priority_gas": FILL_NUMBER,
    "cloid": TEXT,
    "twap_id": WHOLE,
    "hash": TEXT,
    "liquidated_user": TEXT,
    "liquidation_method": TEXT,
    "liquidation_mark_px": FILL_NUMBER,
}

SCHEMAS = {
    "orders": pa.schema({**_BOOK, **_ORDER, "timestamp_ms": WHOLE}),
    "stops": pa.schema({**_BOOK, **_ORDER, **_TRIGGER, "timestamp_ms": WHOLE}),
    "order_events": pa.schema(
        {**_BOOK, "kind": TEXT, **_ORDER, "before_oid": WHOLE, "cause": TEXT}
    ),
    "depth": pa.schema(
        {**_BOOK, "side": TEXT, "level": WHOLE, "px": NUMBER, "sz": NUMBER, "n": WHOLE}
    ),
    "bbo": pa.schema(
        {
            **_BOOK,
            "bid_px": NUMBER,
            "bid_sz": NUMBER,
            "bid_n": WHOLE,
            "ask_px": NUMBER,
            "ask_sz": NUMBER,
            "ask_n": WHOLE,
        }
    ),
    "stop_events": pa.schema({**_BOOK, "kind": TEXT, "cause": TEXT, **_ORDER, **_TRIGGER}),
    "statuses": pa.schema(
        {
            **_BLOCK,
            "status": TEXT,
            **_ORDER,
            **_TRIGGER,
            "is_trigger": FLAG,
            "timestamp_ms": WHOLE,
            "hash": TEXT,
            "builder": TEXT,
            "builder_fee": WHOLE,
        }
    ),
    "trades": pa.schema(
        {
            **_BLOCK,
            "index": WHOLE,
            "tid": WHOLE,
            "side": TEXT,
            "px": FILL_NUMBER,
            "sz": FILL_NUMBER,
            "taker_user": TEXT,
            "taker_oid": WHOLE,
            "maker_user": TEXT,
            "maker_oid": WHOLE,
            "hash": TEXT,
            "liquidated_user": TEXT,
            "liquidation_method": TEXT,
        }
    ),
    "fills": pa.schema(_FILL),
    "liquidations": pa.schema({**_FILL, "kind": TEXT, "counterparty": TEXT}),
    "funding": pa.schema(
        {
            **_BLOCK,
            "index": WHOLE,
            "user": TEXT,
            **dict.fromkeys(("amount", "szi", "rate"), FILL_NUMBER),
        }
    ),
    "candles": pa.schema(
        {
            "time": TIME,
            "coin": TEXT,
            **dict.fromkeys(("open", "high", "low", "close", "volume"), FILL_NUMBER),
            "trades": WHOLE,
            "complete": FLAG,
        }
    ),
}


def whole_numbers(column: pa.ChunkedArray) -> NDArray[np.int64]:
    """Returns a column of times or counts as integers, with 0 for null."""
    return np.asarray(column.cast(pa.int64()).fill_null(0))
