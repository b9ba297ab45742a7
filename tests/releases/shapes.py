"""Describes JSON values by their keys and types, and finds what a description has lost.

A shape maps the path of each object or list to the types of its members:

    {"$": {"fills": "list", "user": "str"}, "$.fills": {"[]": "object"},
     "$.fills[]": {"px": "str", "cloid": "optional str", "twapId": "int|null"}}

A key is `optional` if some of the objects at that path lacked it.
"""

from collections import defaultdict

_OPTIONAL = "optional "
_TYPES = {dict: "object", type(None): "null"}


def shape_of(values):
    """Return the one shape that describes all these values."""
    shape = {"": {"$": _types(values)}}
    _describe(values, "$", shape)
    return shape


def _types(values):
    return "|".join(sorted({_TYPES.get(type(each), type(each).__name__) for each in values}))


def _describe(values, path, shape):
    objects, members = [each for each in values if isinstance(each, dict)], defaultdict(list)
    for each in objects:
        for key, value in each.items():
            members[key].append(value)
    for key, found in members.items():
        shape.setdefault(path, {})[key] = _OPTIONAL * (len(found) < len(objects)) + _types(found)
        _describe(found, f"{path}.{key}", shape)
    items = defaultdict(list)
    for each in (each for each in values if isinstance(each, list)):
        # A list of mixed types, such as `[px, sz, n]`, is a tuple: its positions have meanings.
        is_tuple = len({type(item) for item in each if item is not None}) > 1
        for position, item in enumerate(each):
            items[f"[{position}]" if is_tuple else "[]"].append(item)
    for key, found in items.items():
        shape.setdefault(path, {})[key] = _types(found)
        _describe(found, path + key, shape)


def is_type_kept(released, now):
    """Return whether a reader of the released member can read today's."""
    old, new = (set(each.removeprefix(_OPTIONAL).split("|")) for each in (released, now))
    return new <= old and (released.startswith(_OPTIONAL) or not now.startswith(_OPTIONAL))


def losses(released, now, is_kept=None, where=""):
    """List all that was released and is gone or changed. Additions do not count.

    `is_kept` compares two plain values. By default they must be equal.
    """
    if now is None:
        return [f"{where} is gone"]
    if isinstance(released, dict):
        return [
            loss
            for name, part in released.items()
            for loss in losses(part, now.get(name), is_kept, f"{where} {name}".strip())
        ]
    if isinstance(released, list):
        return [f"{where} {each} is gone" for each in released if each not in now]
    is_same = is_kept(released, now) if is_kept else released == now
    return [] if is_same else [f"{where} was {released}, and is {now}"]
