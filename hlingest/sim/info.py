"""Builds the simulated node's answers to info requests, about markets and accounts."""

from collections.abc import Mapping
from typing import Any

from hlingest.sim.book import SimBook
from hlingest.sim.formatting import decimal, dollars
from hlingest.sim.ledger import Ledger, SimPosition
from hlingest.sim.markets import BUILDER_DEX, DEX_KINDS, Market, MarketKind

Json = dict[str, Any]

_LEVERAGE = 20
_DEPOSIT = 1_000_000.0


class SimInfo:
    """A responder to info requests, which reads the simulated books and positions."""

    def __init__(self, books: list[SimBook], ledger: Ledger) -> None:
        self._books = books
        self._ledger = ledger

    def answer(self, request: Mapping[str, Any], time_ms: int) -> object:
        dex = request.get("dex") or ""
        match request["type"]:
            case "meta":
                return self._meta(dex)
            case "allPerpMetas":
                return [self._meta(name) for name in DEX_KINDS]
            case "perpDexs":
                return [None, self._builder_dex()]
            case "exchangeStatus":
                return {"specialStatuses": None, "time": time_ms}
            case "spotMeta":
                return self._spot_meta()
            case "clearinghouseState":
                return self._perp_account(request["user"].lower(), dex) | {"time": time_ms}
            case "spotClearinghouseState":
                return self._spot_account(request["user"].lower())
            case unknown:
                raise KeyError(unknown)

    def _markets(self, kind: MarketKind) -> list[Market]:
        return [book.market for book in self._books if book.market.kind == kind]

    def _meta(self, dex: str) -> Json:
        universe = [
            {
                "szDecimals": market.sz_places,
                "name": market.coin,
                "maxLeverage": _LEVERAGE,
                "marginTableId": _LEVERAGE,
            }
            for market in self._markets(DEX_KINDS[dex])
        ]
        tiers = [{"lowerBound": "0.0", "maxLeverage": _LEVERAGE}]
        tables = [[_LEVERAGE, {"description": "", "marginTiers": tiers}]]
        return {"universe": universe, "marginTables": tables, "collateralToken": 0}

    def _builder_dex(self) -> Json:
        return {
            "name": BUILDER_DEX,
            "fullName": BUILDER_DEX.upper(),
            "deployer": "0x" + "de" * 20,
            "oracleUpdater": None,
            "feeRecipient": None,
            "assetToStreamingOiCap": [[m.coin, "25000000.0"] for m in self._markets("builder")],
            "subDeployers": [],
            "deployerFeeScale": "1.0",
            "lastDeployerFeeScaleChangeTime": "1970-01-01T00:00:00",
            "assetToFundingMultiplier": [],
        }

    def _spot_meta(self) -> Json:
        universe, tokens = [], [_token("USDC", 0, 8)]
        for market in self._markets("spot"):
            index = market.pair_index
            universe.append(
                {
                    "tokens": [len(tokens), 0],
                    "name": market.coin,
                    "index": index,
                    "isCanonical": index == 0,
                }
            )
            tokens.append(_token(market.base_token, len(tokens), market.sz_places))
        return {"universe": universe, "tokens": tokens}

    def _perp_account(self, user: str, dex: str) -> Json:
        kind = DEX_KINDS[dex]
        positions, exposure, cost, profit = [], 0.0, 0.0, 0.0
        for book in self._books:
            held = self._ledger.position(book.market, user)
            if book.market.kind == kind and held.sz:
                positions.append({"type": "oneWay", "position": _position(book, held)})
                exposure += book.market.value(book.mark_px, abs(held.sz))
                cost += book.market.value(held.entry_px, held.sz)
                profit += book.market.value(book.mark_px - held.entry_px, held.sz)
        deposit = _DEPOSIT if positions else 0.0
        summary = {
            "accountValue": dollars(deposit + profit),
            "totalNtlPos": dollars(exposure),
            "totalRawUsd": dollars(deposit - cost),
            "totalMarginUsed": dollars(exposure / _LEVERAGE),
        }
        return {
            "marginSummary": summary,
            "crossMarginSummary": summary,
            "crossMaintenanceMarginUsed": dollars(exposure / _LEVERAGE / 2),
            "withdrawable": dollars(max(0.0, deposit + profit - exposure / _LEVERAGE)),
            "assetPositions": positions,
        }

    def _spot_account(self, user: str) -> Json:
        balances = [
            {
                "coin": market.base_token,
                "token": token,
                "total": decimal(held.sz, market.sz_places),
                "hold": "0.0",
                "entryNtl": dollars(market.value(held.entry_px, held.sz)),
            }
            for token, market in enumerate(self._markets("spot"), start=1)
            if (held := self._ledger.position(market, user)).sz
        ]
        return {"balances": balances}


def _token(name: str, index: int, sz_places: int) -> Json:
    return {
        "name": name,
        "szDecimals": sz_places,
        "weiDecimals": 8,
        "index": index,
        "tokenId": f"0x{index:032x}",
        "isCanonical": index < 2,
        "evmContract": None,
        "fullName": None,
        "deployerTradingFeeShare": "0.0",
    }


def _position(book: SimBook, held: SimPosition) -> Json:
    market = book.market
    value = market.value(book.mark_px, abs(held.sz))
    profit = market.value(book.mark_px - held.entry_px, held.sz)
    return {
        "coin": market.coin,
        "szi": decimal(held.sz, market.sz_places),
        "leverage": {"type": "cross", "value": _LEVERAGE},
        "entryPx": decimal(round(held.entry_px), market.px_places),
        "positionValue": dollars(value),
        "unrealizedPnl": dollars(profit),
        "returnOnEquity": dollars(profit / value * _LEVERAGE),
        "liquidationPx": None,
        "marginUsed": dollars(value / _LEVERAGE),
        "maxLeverage": _LEVERAGE,
        "cumFunding": {"allTime": "0.0", "sinceOpen": "0.0", "sinceChange": "0.0"},
    }
