"""The stored format of the history index.

Every later release has to open each version. The tests check that with `fixtures/history-v*`.
"""

from pydantic import BaseModel

from hlingest.events.coverage import HeldRange
from hlingest.node.gap import Gap
from hlingest.node.paths import Stream

FILE_NAME = "history.sqlite"
VERSION = 2  # SQLite's `user_version`

_MINUTES = {"m": 1, "h": 60, "d": 1440, "w": 7 * 1440, "M": 30 * 1440}
_INTERVALS = ("1m", "3m", "5m", "15m", "30m", "1h", "2h", "4h", "8h", "12h", "1d", "3d", "1w", "1M")
INTERVALS_MS = {name: int(name[:-1]) * _MINUTES[name[-1]] * 60_000 for name in _INTERVALS}
MAX_CANDLES = 5000  # how many of one interval can be asked for, as in the public API
TRADES_A_COIN = 10
VOLUME_DECIMALS = 18

# A `place` sorts events by time, then by height, and then by index.
# Prices are text, as the node writes them.
_VERSION_1 = """
CREATE TABLE progress (json TEXT NOT NULL);
CREATE TABLE fills (
    user TEXT NOT NULL, time_ms INTEGER NOT NULL, place BLOB NOT NULL, json BLOB NOT NULL
);
CREATE INDEX fills_by_user ON fills (user, time_ms, place);
CREATE INDEX fills_by_time ON fills (time_ms);
CREATE TABLE last_trades (
    coin TEXT, place BLOB, time_ms INTEGER NOT NULL, json BLOB NOT NULL,
    PRIMARY KEY (coin, place)
) WITHOUT ROWID;
CREATE TABLE candles (
    coin TEXT, interval_ms INTEGER, start_ms INTEGER,
    first_place BLOB, open TEXT, last_place BLOB, close TEXT, high TEXT, low TEXT,
    volume_whole INTEGER, volume_fraction INTEGER, trades INTEGER,
    PRIMARY KEY (coin, interval_ms, start_ms)
) WITHOUT ROWID;
CREATE TABLE twap_statuses (
    twap_id INTEGER, status TEXT, user TEXT NOT NULL, time_ms INTEGER NOT NULL,
    place BLOB NOT NULL, json BLOB NOT NULL,
    PRIMARY KEY (twap_id, status)
);
CREATE INDEX twap_statuses_by_user ON twap_statuses (user, place);
CREATE INDEX twap_statuses_by_time ON twap_statuses (time_ms);
CREATE TABLE twaps (
    twap_id INTEGER PRIMARY KEY, user TEXT NOT NULL, time_ms INTEGER NOT NULL,
    place BLOB NOT NULL, is_running INTEGER NOT NULL, state BLOB NOT NULL
);
CREATE INDEX running_twaps ON twaps (user) WHERE is_running;
CREATE TABLE twap_slices (
    twap_id INTEGER PRIMARY KEY, time_ms INTEGER NOT NULL, sz TEXT NOT NULL, notional TEXT NOT NULL
);
INSERT INTO progress VALUES ('{}');
"""
# Funding is sorted by time first, so an hour's 400,000 rows fill new pages and touch no old ones.
# A user's payments are then found by one lookup for each of the few `funding_times`.
_VERSION_2 = """
CREATE TABLE funding_times (time_ms INTEGER PRIMARY KEY, hash TEXT NOT NULL);
CREATE TABLE funding (
    time_ms INTEGER, user TEXT, coin TEXT, amount TEXT, szi TEXT, rate TEXT,
    PRIMARY KEY (time_ms, user, coin)
) WITHOUT ROWID;
CREATE TABLE ledger (
    user TEXT NOT NULL, time_ms INTEGER NOT NULL, place BLOB NOT NULL, json BLOB NOT NULL
);
CREATE INDEX ledger_by_user ON ledger (user, time_ms, place);
CREATE INDEX ledger_by_time ON ledger (time_ms);
"""
MIGRATIONS = (_VERSION_1, _VERSION_2)  # each turns the version before it into its own
IS_SLICE = """CAST(json AS TEXT) GLOB '*"twapId":[1-9]*'"""
# A busy user's few slices would take a search through all their fills.
SLICES_INDEX = f"""
CREATE INDEX IF NOT EXISTS slices_by_user ON fills (user, time_ms, place) WHERE {IS_SLICE}
"""


class StreamProgress(BaseModel):
    """The stored record of one stream's ranges and gaps in the index."""

    ranges: list[HeldRange] = []
    gaps: list[Gap] = []


class IndexProgress(BaseModel):
    """The stored record of which events the index's tables hold.

    It is the one row of the `progress` table, and is committed together with the other tables.
    """

    chain_start_ns: int = 0  # the files before this time are another chain's
    fills_since_ms: int = 0  # older fills, funding and ledger updates have been deleted for room
    candles_since_ms: int = 0  # older candles and TWAPs have been deleted for room
    streams: dict[Stream, StreamProgress] = {}
