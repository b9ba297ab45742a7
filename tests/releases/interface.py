"""Reads the commands, settings and Python API of whichever hlingest can be imported.

The recorder runs this file as a script under a release's code. So it imports nothing from `tests`,
and only those parts of hlingest that every release has.
"""

import enum
import importlib
import inspect
import json
import typing
from decimal import Decimal

MODULES = [
    "hlingest",
    "hlingest.client",
    "hlingest.v1.orderbook_pb2",
    "hlingest.v1.orderbook_pb2_grpc",
]

# A value for each setting whose default is empty.
EXAMPLES = {
    "allowed_coins": ["BTC", "ETH"],
    "allowed_origins": ["https://example.com"],
    "archive_to": "archive",
    "audit_interval_s": 3600,
    "data_dir": "/srv/node/data",
    "disabled_checks": ["ended_order", "alo_open"],
    "docker": "node",
    "info_url": "http://127.0.0.1:3001",
    "layout": "by_block",
    "max_lag_s": 10,
    "meta": "meta",
    "nats": "nats://127.0.0.1:4222",
    "nats_ca": "ca.pem",
    "nats_cert": "cert.pem",
    "nats_credentials": "user.creds",
    "nats_key": "key.pem",
    "nats_max_bytes": 10**12,
    "node_resync_dir": "/srv/node/resync",
    "publish_metrics": "127.0.0.1:8053",
    "resync_dir": "resync",
    "snapshot": "opening.json",
    "snapshot_dir": "snapshots",
    "snapshot_height": 1000,
    "state_dir": "state",
    "tls_cert": "cert.pem",
    "tls_client_ca": "ca.pem",
    "tls_key": "key.pem",
    "token_file": "tokens",
    "upstream_url": "http://127.0.0.1:9",
    "work_dir": "work",
}


def observe():
    return {"commands": _commands(), **_settings(), **_python()}


def _commands():
    import typer.main

    from hlingest.cli.app import app

    group = typer.main.get_command(app)
    context = typer.Context(group)
    return {
        name: _parameters(group.get_command(context, name)) for name in group.list_commands(context)
    }


def _parameters(command):
    options = [each for each in command.params if each.param_type_name == "option"]
    arguments = [each for each in command.params if each.param_type_name == "argument"]
    named = {f"#{place}": each for place, each in enumerate(arguments, 1)}
    named |= {each.opts[0]: each for each in options}
    types = typing.get_type_hints(inspect.unwrap(command.callback))
    return {
        "arguments": list(named)[: len(arguments)],
        "options": [flag for each in options if not each.is_flag for flag in each.opts],
        "switches": [
            flag for each in options if each.is_flag for flag in each.opts + each.secondary_opts
        ],
        "repeatable": [name for name, each in named.items() if each.multiple or each.nargs < 0],
        "required": " ".join(name for name, each in named.items() if each.required),
        "choices": {
            each.opts[0]: found for each in options if (found := _choices(types[each.name]))
        },
    }


def _settings():
    from hlingest.config import Settings

    values, choices = {}, {}
    for name, field in Settings.model_fields.items():
        if field.default is None or field.default == frozenset():
            assert name in EXAMPLES, f"give the setting {name} a value in EXAMPLES"
            values[name] = EXAMPLES[name]
        else:
            is_decimal = isinstance(field.default, Decimal)
            values[name] = int(field.default) if is_decimal else field.default
        if found := _choices(field.annotation):
            choices[name] = found
    return {"settings": values, "setting_choices": choices}


def _choices(annotation):
    if typing.get_origin(annotation) is typing.Literal:
        return list(typing.get_args(annotation))
    if isinstance(annotation, enum.EnumMeta):
        return [each.value for each in annotation]
    return [choice for each in typing.get_args(annotation) for choice in _choices(each)]


def _python():
    names, calls = {}, {}
    for module in map(importlib.import_module, MODULES):
        names[module.__name__] = getattr(module, "__all__", None) or [
            name for name in _public(dir(module)) if _is_generated(module, name)
        ]
        for name in getattr(module, "__all__", ()):
            if not inspect.isclass(owner := getattr(module, name)):
                continue
            names[name] = _members(owner)
            if not issubclass(owner, Exception):
                calls[name] = _signature(owner)
            for member in names[name]:
                if inspect.isfunction(method := getattr(owner, member, None)):
                    calls[f"{name}.{member}"] = _signature(method)
    return {"python": names, "calls": calls}


def _public(names):
    return sorted({name for name in names if not name.startswith("_")})


def _is_generated(module, name):
    """Return whether a name comes from the proto, and not from protoc's own preamble."""
    is_preamble = name.startswith(("GRPC_", "first_version_"))
    return not (is_preamble or inspect.ismodule(getattr(module, name)))


def _members(owner):
    """Return a class's public members, with the attributes that only its instances have."""
    from hlingest.v1 import orderbook_pb2 as pb

    examples = {"Book": lambda: owner("BTC"), "GapError": lambda: owner(pb.Gap())}
    instance = examples.get(owner.__name__, lambda: owner)()
    builtin = {*dir(tuple), *dir(Exception)}
    return _public([*({*dir(instance)} - builtin), *getattr(owner, "__annotations__", ())])


def _signature(function):
    """Spell a function's parameters as in a `lambda`."""
    parameters = inspect.signature(function).parameters.values()
    plain = [each.replace(annotation=each.empty) for each in parameters if each.name != "self"]
    return str(inspect.Signature(plain))[1:-1]


def broken_parameters(released, now):
    """List the parameters for which a call that fitted the released signature fails or differs."""
    old, new = (
        inspect.signature(eval(f"lambda {each}: None")).parameters for each in (released, now)
    )

    def is_kept(position, was):
        if was.kind is was.VAR_POSITIONAL:
            return [each.kind for each in new.values()][position : position + 1] == [was.kind]
        if not (now := new.get(was.name)) or was.default not in (was.empty, now.default):
            return False
        if was.kind is was.KEYWORD_ONLY:
            return now.kind in (now.KEYWORD_ONLY, now.POSITIONAL_OR_KEYWORD)
        return now.kind is was.kind and list(new).index(was.name) == position

    def is_required(each):
        is_variadic = each.kind in (each.VAR_POSITIONAL, each.VAR_KEYWORD)
        return each.default is each.empty and not is_variadic

    changed = [each.name for place, each in enumerate(old.values()) if not is_kept(place, each)]
    return changed + [name for name, each in new.items() if name not in old and is_required(each)]


if __name__ == "__main__":
    print(json.dumps(observe()))
