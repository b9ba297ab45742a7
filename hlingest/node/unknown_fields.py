"""Picks out the fields that a node upgrade has added to an event, to pass them on to clients.

A typed event keeps them as JSON members, each after a comma: `,"a":1,"b":null`.
"""

from collections.abc import Iterable, Mapping
from functools import lru_cache
from typing import Any, cast

import orjson
from pydantic_core import from_json, to_json

from hlingest.node import schema
from hlingest.node.novelties import unknown_field

Json = Mapping[str, object]
Parts = tuple[tuple[str, Json | None], ...]  # an event's objects, with their names

# Orders go into checkpoints, whose reader takes entries only up to a size and a depth.
_MAX_ORDER_FIELD_BYTES = 8 << 10
_MAX_DEPTH = 32
_MAX_ORDER_FIELDS = 64

_KNOWN_KEYS = {
    place: frozenset(kind.__annotations__)
    for place, kind in {
        "envelope": schema.Envelope,
        "status": schema.StatusJson,
        "builder": schema.BuilderJson,
        "order": schema.OrderJson,
        "diff": schema.DiffJson,
        "raw_book_diff": schema.NewDiffJson,
        "new": schema.NewJson,
        "update": schema.UpdateJson,
        "fill": schema.FillJson,
        "liquidation": schema.LiquidationJson,
    }.items()
}


def compact_json(value: object) -> bytes:
    """Encodes any parsed JSON value without spaces, even integers too large for orjson."""
    return to_json(value, inf_nan_mode="null")


def unknown_keys(place: str, fields: Json) -> list[str]:
    """Returns the keys of a JSON object that the schema does not know.

    `place` names the kind of object, such as `order` or `fill`.
    """
    known = _KNOWN_KEYS[place]
    if place == "raw_book_diff" and "new" not in fields:
        known = frozenset(schema.UpdateDiffJson.__annotations__)
    return [key for key in fields if key not in known]


def unknown_members(place: str, fields: Json | None) -> bytes:
    """Encodes the fields of a JSON object that the schema does not know, as `,"a":1,"b":2`.

    `place` names the kind of object. An order keeps only the fields that fit in a checkpoint.
    """
    if not fields or _KNOWN_KEYS[place].issuperset(fields):
        return b""
    keys = unknown_keys(place, fields)
    if place == "order":
        keys = [key for key in keys if _fits_a_snapshot({key: fields[key]})][:_MAX_ORDER_FIELDS]
    unknown = {key: fields[key] for key in keys}
    return b"," + compact_json(unknown)[1:-1] if unknown else b""


def fields_in(members: bytes) -> dict[str, orjson.Fragment]:
    """Parses what `unknown_members` encoded into a dict of fields, for `orjson.dumps`."""
    parsed = from_json(b"{%b}" % members[1:]) if members else {}
    return {key: orjson.Fragment(compact_json(value)) for key, value in parsed.items()}


def parts_of_status(status: schema.ValidStatus) -> Parts:
    """Returns the JSON objects of a status that can have unknown fields, with their names."""
    return ("status", status), ("builder", status.get("builder")), ("order", status["order"])


def parts_of_diff(diff: schema.ValidDiff) -> Parts:
    """Returns the JSON objects of a diff that can have unknown fields, with their names."""
    if isinstance(change := diff["raw_book_diff"], str):
        return (("diff", diff),)
    terms = ("new", change["new"]) if "new" in change else ("update", change["update"])
    return ("diff", diff), ("raw_book_diff", change), terms


def parts_of_fill(fill: schema.Fill) -> Parts:
    """Returns the JSON objects of a fill that can have unknown fields, with their names."""
    return ("fill", fill[1]), ("liquidation", fill[1].get("liquidation"))


def counters_of(parts: Iterable[tuple[str, Json | None]]) -> list[str]:
    """Returns the name of the counter for each unknown field in an event's JSON objects."""
    return [
        unknown_field(place, key)
        for place, fields in parts
        if fields and not _KNOWN_KEYS[place].issuperset(fields)
        for key in unknown_keys(place, fields)
    ]


def with_encodable_unknowns(fill: schema.Fill) -> schema.Fill:
    """Returns the fill, with its unknown fields changed in place so that orjson can encode them."""
    for place, fields in parts_of_fill(fill):
        for key in unknown_keys(place, fields) if fields else ():
            values = cast(dict[str, Any], fields)
            values[key] = encodable(values[key])
    return fill


def encodable(value: object) -> object:
    """Returns an unknown field's JSON value in a form that orjson can encode for clients.

    Equal values give equal results, so that a fill which is written twice is still recognised.
    """
    try:
        return orjson.loads(orjson.dumps(value))  # which turns NaN into None
    except orjson.JSONEncodeError:  # an integer beyond 64 bits
        return _shared_fragment(compact_json(value))


_shared_fragment = lru_cache(maxsize=1024)(orjson.Fragment)  # a fragment equals only itself


def _fits_a_snapshot(field: Json) -> bool:
    """Returns whether an order's unknown field is small and shallow enough for a checkpoint."""
    return len(compact_json(field)) <= _MAX_ORDER_FIELD_BYTES and _depth(field) <= 1 + _MAX_DEPTH


def _depth(value: object) -> int:
    items = list(value.values()) if isinstance(value, dict) else value
    return 1 + max(map(_depth, items), default=0) if isinstance(items, list) else 0
