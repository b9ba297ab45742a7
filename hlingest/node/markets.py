"""Derives market ids from the node's answers to `meta`, `spotMeta` and `perpDexs`."""

from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any, NotRequired, TypeVar, cast

import orjson
from pydantic import TypeAdapter, ValidationError
from typing_extensions import TypedDict

from hlingest.errors import InputError, UsageError
from hlingest.node.encoding import BOM, foreign_encoding
from hlingest.node.problems import describe

_SPOT_BASE = 10_000
_DEX_BASE = 100_000
_DEX_STRIDE = 10_000
OUTCOME_BASE = 100_000_000
_ANSWERS = ("meta", "spotMeta", "perpDexs", "allPerpMetas")

T = TypeVar("T")


class _Named(TypedDict):
    name: str


class _Token(_Named):
    index: int


class _Pair(_Token):
    tokens: NotRequired[list[int]]


class _Meta(TypedDict):
    universe: list[_Named]


class _SpotMeta(TypedDict):
    universe: list[_Pair]
    tokens: NotRequired[list[_Token]]


@dataclass
class Markets:
    """The list of markets: the node's metadata as it was given, and the ids derived from it."""

    metas: dict[str, object] = field(default_factory=dict)  # by dex; the first one is named ""
    spot_meta: object = None
    perp_dexs: object = None
    ids: dict[str, int] = field(default_factory=dict)
    names: dict[str, str] = field(default_factory=dict)  # of the spot pairs, such as HYPE/USDC
    dexs: list[str] = field(default_factory=list)

    def replace_with(self, newer: "Markets") -> None:
        """Replaces this market list with a newer one in place, so that all its holders see it."""
        vars(self).update(vars(newer))

    def id_of(self, coin: str) -> int | None:
        if coin in self.ids:
            return self.ids[coin]
        number = coin[1:]
        if coin[:1] == "#" and number.isascii() and number.isdigit() and len(number) < 10:
            return OUTCOME_BASE + int(number)
        return None

    def coin_of(self, market_id: int) -> str | None:
        if market_id >= OUTCOME_BASE:
            return f"#{market_id - OUTCOME_BASE}"
        return next((coin for coin, known in self.ids.items() if known == market_id), None)

    def add_perps(self, dex_position: int, meta: object, source: str) -> None:
        """Adds the perpetual markets in a `meta` answer, given their dex's index in `perpDexs`."""
        base = _DEX_BASE + _DEX_STRIDE * dex_position if dex_position else 0
        coins = [perp["name"] for perp in checked(_Meta, meta, source)["universe"]]
        self.ids.update({coin: base + position for position, coin in enumerate(coins)})
        if not dex_position:
            self.metas[""] = meta
        elif coins:
            self.metas[coins[0].partition(":")[0]] = meta
        elif dex_position < len(self.dexs):
            self.metas[self.dexs[dex_position]] = meta

    def add_spot(self, spot_meta: object, source: str) -> None:
        """Adds the spot pairs in a `spotMeta` answer, with their ids and readable names."""
        spot = checked(_SpotMeta, spot_meta, source)
        pairs = spot["universe"]
        tokens = {each["index"]: each["name"] for each in spot.get("tokens", ())}
        self.names = {
            pair["name"]: "/".join(tokens[each] for each in pair["tokens"])
            for pair in pairs
            if "tokens" in pair and tokens.keys() >= set(pair["tokens"])
        }
        self.ids.update({pair["name"]: _SPOT_BASE + pair["index"] for pair in pairs})
        self.spot_meta = spot_meta

    def add_dexs(self, perp_dexs: object, source: str) -> list[str]:
        """Stores a `perpDexs` answer, and returns the names of its dexes in order."""
        dexs = checked(list[_Named | None], perp_dexs, source)
        self.perp_dexs, self.dexs = perp_dexs, [dex["name"] if dex else "" for dex in dexs]
        return self.dexs


def dex_of(coin: str) -> str:
    """Returns the name of a coin's dex, or "" for the main dex, spot and prediction markets."""
    return coin.partition(":")[0] if ":" in coin else ""


def read_markets(folder: Path) -> Markets:
    """Builds the market list from a folder of saved answers of the node's info server.

    It reads whichever of meta.json, spotMeta.json, perpDexs.json and allPerpMetas.json exist.
    """
    paths = {name: folder / f"{name}.json" for name in _ANSWERS}
    answers = {name: _read_json(path) for name, path in paths.items() if path.is_file()}
    if not answers:
        raise UsageError(f"{folder} holds none of {', '.join(p.name for p in paths.values())}")
    markets = Markets()
    if "perpDexs" in answers:
        markets.add_dexs(answers["perpDexs"], str(paths["perpDexs"]))
    # These come in the order of perpDexs, and can list dexes that an older perpDexs lacks.
    source = str(paths["allPerpMetas"])
    for position, meta in enumerate(checked(list[Any], answers.get("allPerpMetas", []), source)):
        markets.add_perps(position, meta, source)
    if "meta" in answers:
        markets.add_perps(0, answers["meta"], str(paths["meta"]))
    if "spotMeta" in answers:
        markets.add_spot(answers["spotMeta"], str(paths["spotMeta"]))
    return markets


def _read_json(path: Path) -> object:
    try:
        data = path.read_bytes()
        if cause := foreign_encoding(data):
            raise InputError(f"{path}: {cause}")
        return orjson.loads(data.removeprefix(BOM))
    except (OSError, orjson.JSONDecodeError) as error:
        raise InputError(f"cannot read {path}: {error}") from error


_adapter = cache(TypeAdapter)


def checked(shape: type[T], answer: object, source: str) -> T:
    """Returns an info server's answer, validated as the type `shape`.

    Raises `InputError` if it is invalid, naming `source`, the URL or file that it came from.
    """
    try:
        return cast(T, _adapter(cast(Any, shape)).validate_python(answer))
    except ValidationError as error:
        raise InputError(f"{source}: {describe(error)}") from error
