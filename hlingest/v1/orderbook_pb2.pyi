from google.protobuf.internal import containers as _containers
from google.protobuf.internal import enum_type_wrapper as _enum_type_wrapper
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from typing import ClassVar as _ClassVar, Iterable as _Iterable, Mapping as _Mapping, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class Quality(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    QUALITY_UNSPECIFIED: _ClassVar[Quality]
    QUALITY_EXACT: _ClassVar[Quality]
    QUALITY_APPROXIMATE: _ClassVar[Quality]
    QUALITY_PARTIAL: _ClassVar[Quality]
    QUALITY_DAMAGED: _ClassVar[Quality]

class Side(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    SIDE_UNSPECIFIED: _ClassVar[Side]
    SIDE_BID: _ClassVar[Side]
    SIDE_ASK: _ClassVar[Side]

class BreakerState(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    BREAKER_STATE_UNSPECIFIED: _ClassVar[BreakerState]
    BREAKER_STATE_CLOSED: _ClassVar[BreakerState]
    BREAKER_STATE_OPEN: _ClassVar[BreakerState]
    BREAKER_STATE_HALF_OPEN: _ClassVar[BreakerState]
QUALITY_UNSPECIFIED: Quality
QUALITY_EXACT: Quality
QUALITY_APPROXIMATE: Quality
QUALITY_PARTIAL: Quality
QUALITY_DAMAGED: Quality
SIDE_UNSPECIFIED: Side
SIDE_BID: Side
SIDE_ASK: Side
BREAKER_STATE_UNSPECIFIED: BreakerState
BREAKER_STATE_CLOSED: BreakerState
BREAKER_STATE_OPEN: BreakerState
BREAKER_STATE_HALF_OPEN: BreakerState

class Level(_message.Message):
    __slots__ = ("px", "sz", "n")
    PX_FIELD_NUMBER: _ClassVar[int]
    SZ_FIELD_NUMBER: _ClassVar[int]
    N_FIELD_NUMBER: _ClassVar[int]
    px: str
    sz: str
    n: int
    def __init__(self, px: _Optional[str] = ..., sz: _Optional[str] = ..., n: _Optional[int] = ...) -> None: ...

class Order(_message.Message):
    __slots__ = ("oid", "side", "px", "sz", "orig_sz", "user", "timestamp_ms", "cloid", "tif", "order_type", "reduce_only")
    OID_FIELD_NUMBER: _ClassVar[int]
    SIDE_FIELD_NUMBER: _ClassVar[int]
    PX_FIELD_NUMBER: _ClassVar[int]
    SZ_FIELD_NUMBER: _ClassVar[int]
    ORIG_SZ_FIELD_NUMBER: _ClassVar[int]
    USER_FIELD_NUMBER: _ClassVar[int]
    TIMESTAMP_MS_FIELD_NUMBER: _ClassVar[int]
    CLOID_FIELD_NUMBER: _ClassVar[int]
    TIF_FIELD_NUMBER: _ClassVar[int]
    ORDER_TYPE_FIELD_NUMBER: _ClassVar[int]
    REDUCE_ONLY_FIELD_NUMBER: _ClassVar[int]
    oid: int
    side: Side
    px: str
    sz: str
    orig_sz: str
    user: str
    timestamp_ms: int
    cloid: str
    tif: str
    order_type: str
    reduce_only: bool
    def __init__(self, oid: _Optional[int] = ..., side: _Optional[_Union[Side, str]] = ..., px: _Optional[str] = ..., sz: _Optional[str] = ..., orig_sz: _Optional[str] = ..., user: _Optional[str] = ..., timestamp_ms: _Optional[int] = ..., cloid: _Optional[str] = ..., tif: _Optional[str] = ..., order_type: _Optional[str] = ..., reduce_only: bool = ...) -> None: ...

class Heartbeat(_message.Message):
    __slots__ = ("height", "lag_ms", "quality", "caught_up", "stale", "paused", "cursor")
    HEIGHT_FIELD_NUMBER: _ClassVar[int]
    LAG_MS_FIELD_NUMBER: _ClassVar[int]
    QUALITY_FIELD_NUMBER: _ClassVar[int]
    CAUGHT_UP_FIELD_NUMBER: _ClassVar[int]
    STALE_FIELD_NUMBER: _ClassVar[int]
    PAUSED_FIELD_NUMBER: _ClassVar[int]
    CURSOR_FIELD_NUMBER: _ClassVar[int]
    height: int
    lag_ms: int
    quality: Quality
    caught_up: bool
    stale: bool
    paused: bool
    cursor: str
    def __init__(self, height: _Optional[int] = ..., lag_ms: _Optional[int] = ..., quality: _Optional[_Union[Quality, str]] = ..., caught_up: bool = ..., stale: bool = ..., paused: bool = ..., cursor: _Optional[str] = ...) -> None: ...

class GetMarketsRequest(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class Market(_message.Message):
    __slots__ = ("coin", "market_id", "quality", "orders", "stops", "stops_unknown", "name")
    COIN_FIELD_NUMBER: _ClassVar[int]
    MARKET_ID_FIELD_NUMBER: _ClassVar[int]
    QUALITY_FIELD_NUMBER: _ClassVar[int]
    ORDERS_FIELD_NUMBER: _ClassVar[int]
    STOPS_FIELD_NUMBER: _ClassVar[int]
    STOPS_UNKNOWN_FIELD_NUMBER: _ClassVar[int]
    NAME_FIELD_NUMBER: _ClassVar[int]
    coin: str
    market_id: int
    quality: Quality
    orders: int
    stops: int
    stops_unknown: bool
    name: str
    def __init__(self, coin: _Optional[str] = ..., market_id: _Optional[int] = ..., quality: _Optional[_Union[Quality, str]] = ..., orders: _Optional[int] = ..., stops: _Optional[int] = ..., stops_unknown: bool = ..., name: _Optional[str] = ...) -> None: ...

class GetMarketsResponse(_message.Message):
    __slots__ = ("markets",)
    MARKETS_FIELD_NUMBER: _ClassVar[int]
    markets: _containers.RepeatedCompositeFieldContainer[Market]
    def __init__(self, markets: _Optional[_Iterable[_Union[Market, _Mapping]]] = ...) -> None: ...

class GetOrderbookRequest(_message.Message):
    __slots__ = ("coin", "depth", "n_sig_figs", "mantissa")
    COIN_FIELD_NUMBER: _ClassVar[int]
    DEPTH_FIELD_NUMBER: _ClassVar[int]
    N_SIG_FIGS_FIELD_NUMBER: _ClassVar[int]
    MANTISSA_FIELD_NUMBER: _ClassVar[int]
    coin: str
    depth: int
    n_sig_figs: int
    mantissa: int
    def __init__(self, coin: _Optional[str] = ..., depth: _Optional[int] = ..., n_sig_figs: _Optional[int] = ..., mantissa: _Optional[int] = ...) -> None: ...

class SubscribeOrderbookRequest(_message.Message):
    __slots__ = ("coins", "market_ids", "depth", "interval_ms", "n_sig_figs", "mantissa", "heartbeats", "early")
    COINS_FIELD_NUMBER: _ClassVar[int]
    MARKET_IDS_FIELD_NUMBER: _ClassVar[int]
    DEPTH_FIELD_NUMBER: _ClassVar[int]
    INTERVAL_MS_FIELD_NUMBER: _ClassVar[int]
    N_SIG_FIGS_FIELD_NUMBER: _ClassVar[int]
    MANTISSA_FIELD_NUMBER: _ClassVar[int]
    HEARTBEATS_FIELD_NUMBER: _ClassVar[int]
    EARLY_FIELD_NUMBER: _ClassVar[int]
    coins: _containers.RepeatedScalarFieldContainer[str]
    market_ids: _containers.RepeatedScalarFieldContainer[int]
    depth: int
    interval_ms: int
    n_sig_figs: int
    mantissa: int
    heartbeats: bool
    early: bool
    def __init__(self, coins: _Optional[_Iterable[str]] = ..., market_ids: _Optional[_Iterable[int]] = ..., depth: _Optional[int] = ..., interval_ms: _Optional[int] = ..., n_sig_figs: _Optional[int] = ..., mantissa: _Optional[int] = ..., heartbeats: bool = ..., early: bool = ...) -> None: ...

class OrderbookSnapshot(_message.Message):
    __slots__ = ("coin", "market_id", "sequence", "height", "quality", "bids", "asks", "block_time_ns", "epoch", "stale", "heartbeat", "provisional")
    COIN_FIELD_NUMBER: _ClassVar[int]
    MARKET_ID_FIELD_NUMBER: _ClassVar[int]
    SEQUENCE_FIELD_NUMBER: _ClassVar[int]
    HEIGHT_FIELD_NUMBER: _ClassVar[int]
    QUALITY_FIELD_NUMBER: _ClassVar[int]
    BIDS_FIELD_NUMBER: _ClassVar[int]
    ASKS_FIELD_NUMBER: _ClassVar[int]
    BLOCK_TIME_NS_FIELD_NUMBER: _ClassVar[int]
    EPOCH_FIELD_NUMBER: _ClassVar[int]
    STALE_FIELD_NUMBER: _ClassVar[int]
    HEARTBEAT_FIELD_NUMBER: _ClassVar[int]
    PROVISIONAL_FIELD_NUMBER: _ClassVar[int]
    coin: str
    market_id: int
    sequence: int
    height: int
    quality: Quality
    bids: _containers.RepeatedCompositeFieldContainer[Level]
    asks: _containers.RepeatedCompositeFieldContainer[Level]
    block_time_ns: int
    epoch: int
    stale: bool
    heartbeat: Heartbeat
    provisional: bool
    def __init__(self, coin: _Optional[str] = ..., market_id: _Optional[int] = ..., sequence: _Optional[int] = ..., height: _Optional[int] = ..., quality: _Optional[_Union[Quality, str]] = ..., bids: _Optional[_Iterable[_Union[Level, _Mapping]]] = ..., asks: _Optional[_Iterable[_Union[Level, _Mapping]]] = ..., block_time_ns: _Optional[int] = ..., epoch: _Optional[int] = ..., stale: bool = ..., heartbeat: _Optional[_Union[Heartbeat, _Mapping]] = ..., provisional: bool = ...) -> None: ...

class Resume(_message.Message):
    __slots__ = ("epoch", "sequences")
    class SequencesEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: int
        def __init__(self, key: _Optional[str] = ..., value: _Optional[int] = ...) -> None: ...
    EPOCH_FIELD_NUMBER: _ClassVar[int]
    SEQUENCES_FIELD_NUMBER: _ClassVar[int]
    epoch: int
    sequences: _containers.ScalarMap[str, int]
    def __init__(self, epoch: _Optional[int] = ..., sequences: _Optional[_Mapping[str, int]] = ...) -> None: ...

class SubscribeDeltasRequest(_message.Message):
    __slots__ = ("coins", "market_ids", "resume", "snapshot_interval_ms", "early")
    COINS_FIELD_NUMBER: _ClassVar[int]
    MARKET_IDS_FIELD_NUMBER: _ClassVar[int]
    RESUME_FIELD_NUMBER: _ClassVar[int]
    SNAPSHOT_INTERVAL_MS_FIELD_NUMBER: _ClassVar[int]
    EARLY_FIELD_NUMBER: _ClassVar[int]
    coins: _containers.RepeatedScalarFieldContainer[str]
    market_ids: _containers.RepeatedScalarFieldContainer[int]
    resume: Resume
    snapshot_interval_ms: int
    early: bool
    def __init__(self, coins: _Optional[_Iterable[str]] = ..., market_ids: _Optional[_Iterable[int]] = ..., resume: _Optional[_Union[Resume, _Mapping]] = ..., snapshot_interval_ms: _Optional[int] = ..., early: bool = ...) -> None: ...

class OrderChange(_message.Message):
    __slots__ = ("kind", "order", "before_oid", "cause")
    class Kind(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
        __slots__ = ()
        KIND_UNSPECIFIED: _ClassVar[OrderChange.Kind]
        KIND_PLACE: _ClassVar[OrderChange.Kind]
        KIND_RESIZE: _ClassVar[OrderChange.Kind]
        KIND_REMOVE: _ClassVar[OrderChange.Kind]
    KIND_UNSPECIFIED: OrderChange.Kind
    KIND_PLACE: OrderChange.Kind
    KIND_RESIZE: OrderChange.Kind
    KIND_REMOVE: OrderChange.Kind
    KIND_FIELD_NUMBER: _ClassVar[int]
    ORDER_FIELD_NUMBER: _ClassVar[int]
    BEFORE_OID_FIELD_NUMBER: _ClassVar[int]
    CAUSE_FIELD_NUMBER: _ClassVar[int]
    kind: OrderChange.Kind
    order: Order
    before_oid: int
    cause: str
    def __init__(self, kind: _Optional[_Union[OrderChange.Kind, str]] = ..., order: _Optional[_Union[Order, _Mapping]] = ..., before_oid: _Optional[int] = ..., cause: _Optional[str] = ...) -> None: ...

class BookUpdate(_message.Message):
    __slots__ = ("coin", "market_id", "sequence", "height", "quality", "block_time_ns", "receive_time_ns", "reset", "more", "changes", "checksum", "confirmed", "previous_height", "provisional")
    COIN_FIELD_NUMBER: _ClassVar[int]
    MARKET_ID_FIELD_NUMBER: _ClassVar[int]
    SEQUENCE_FIELD_NUMBER: _ClassVar[int]
    HEIGHT_FIELD_NUMBER: _ClassVar[int]
    QUALITY_FIELD_NUMBER: _ClassVar[int]
    BLOCK_TIME_NS_FIELD_NUMBER: _ClassVar[int]
    RECEIVE_TIME_NS_FIELD_NUMBER: _ClassVar[int]
    RESET_FIELD_NUMBER: _ClassVar[int]
    MORE_FIELD_NUMBER: _ClassVar[int]
    CHANGES_FIELD_NUMBER: _ClassVar[int]
    CHECKSUM_FIELD_NUMBER: _ClassVar[int]
    CONFIRMED_FIELD_NUMBER: _ClassVar[int]
    PREVIOUS_HEIGHT_FIELD_NUMBER: _ClassVar[int]
    PROVISIONAL_FIELD_NUMBER: _ClassVar[int]
    coin: str
    market_id: int
    sequence: int
    height: int
    quality: Quality
    block_time_ns: int
    receive_time_ns: int
    reset: bool
    more: bool
    changes: _containers.RepeatedCompositeFieldContainer[OrderChange]
    checksum: int
    confirmed: _containers.RepeatedCompositeFieldContainer[OrderChange]
    previous_height: int
    provisional: bool
    def __init__(self, coin: _Optional[str] = ..., market_id: _Optional[int] = ..., sequence: _Optional[int] = ..., height: _Optional[int] = ..., quality: _Optional[_Union[Quality, str]] = ..., block_time_ns: _Optional[int] = ..., receive_time_ns: _Optional[int] = ..., reset: bool = ..., more: bool = ..., changes: _Optional[_Iterable[_Union[OrderChange, _Mapping]]] = ..., checksum: _Optional[int] = ..., confirmed: _Optional[_Iterable[_Union[OrderChange, _Mapping]]] = ..., previous_height: _Optional[int] = ..., provisional: bool = ...) -> None: ...

class SubscribeDeltasResponse(_message.Message):
    __slots__ = ("sequence", "epoch", "heartbeat", "updates", "gaps")
    SEQUENCE_FIELD_NUMBER: _ClassVar[int]
    EPOCH_FIELD_NUMBER: _ClassVar[int]
    HEARTBEAT_FIELD_NUMBER: _ClassVar[int]
    UPDATES_FIELD_NUMBER: _ClassVar[int]
    GAPS_FIELD_NUMBER: _ClassVar[int]
    sequence: int
    epoch: int
    heartbeat: Heartbeat
    updates: _containers.RepeatedCompositeFieldContainer[BookUpdate]
    gaps: _containers.RepeatedCompositeFieldContainer[Gap]
    def __init__(self, sequence: _Optional[int] = ..., epoch: _Optional[int] = ..., heartbeat: _Optional[_Union[Heartbeat, _Mapping]] = ..., updates: _Optional[_Iterable[_Union[BookUpdate, _Mapping]]] = ..., gaps: _Optional[_Iterable[_Union[Gap, _Mapping]]] = ...) -> None: ...

class LevelUpdate(_message.Message):
    __slots__ = ("coin", "market_id", "sequence", "height", "quality", "block_time_ns", "receive_time_ns", "reset", "more", "checksum", "bids", "asks", "provisional")
    COIN_FIELD_NUMBER: _ClassVar[int]
    MARKET_ID_FIELD_NUMBER: _ClassVar[int]
    SEQUENCE_FIELD_NUMBER: _ClassVar[int]
    HEIGHT_FIELD_NUMBER: _ClassVar[int]
    QUALITY_FIELD_NUMBER: _ClassVar[int]
    BLOCK_TIME_NS_FIELD_NUMBER: _ClassVar[int]
    RECEIVE_TIME_NS_FIELD_NUMBER: _ClassVar[int]
    RESET_FIELD_NUMBER: _ClassVar[int]
    MORE_FIELD_NUMBER: _ClassVar[int]
    CHECKSUM_FIELD_NUMBER: _ClassVar[int]
    BIDS_FIELD_NUMBER: _ClassVar[int]
    ASKS_FIELD_NUMBER: _ClassVar[int]
    PROVISIONAL_FIELD_NUMBER: _ClassVar[int]
    coin: str
    market_id: int
    sequence: int
    height: int
    quality: Quality
    block_time_ns: int
    receive_time_ns: int
    reset: bool
    more: bool
    checksum: int
    bids: _containers.RepeatedCompositeFieldContainer[Level]
    asks: _containers.RepeatedCompositeFieldContainer[Level]
    provisional: bool
    def __init__(self, coin: _Optional[str] = ..., market_id: _Optional[int] = ..., sequence: _Optional[int] = ..., height: _Optional[int] = ..., quality: _Optional[_Union[Quality, str]] = ..., block_time_ns: _Optional[int] = ..., receive_time_ns: _Optional[int] = ..., reset: bool = ..., more: bool = ..., checksum: _Optional[int] = ..., bids: _Optional[_Iterable[_Union[Level, _Mapping]]] = ..., asks: _Optional[_Iterable[_Union[Level, _Mapping]]] = ..., provisional: bool = ...) -> None: ...

class SubscribeLevelsRequest(_message.Message):
    __slots__ = ("coins", "market_ids", "resume", "snapshot_interval_ms", "early")
    COINS_FIELD_NUMBER: _ClassVar[int]
    MARKET_IDS_FIELD_NUMBER: _ClassVar[int]
    RESUME_FIELD_NUMBER: _ClassVar[int]
    SNAPSHOT_INTERVAL_MS_FIELD_NUMBER: _ClassVar[int]
    EARLY_FIELD_NUMBER: _ClassVar[int]
    coins: _containers.RepeatedScalarFieldContainer[str]
    market_ids: _containers.RepeatedScalarFieldContainer[int]
    resume: Resume
    snapshot_interval_ms: int
    early: bool
    def __init__(self, coins: _Optional[_Iterable[str]] = ..., market_ids: _Optional[_Iterable[int]] = ..., resume: _Optional[_Union[Resume, _Mapping]] = ..., snapshot_interval_ms: _Optional[int] = ..., early: bool = ...) -> None: ...

class SubscribeLevelsResponse(_message.Message):
    __slots__ = ("sequence", "epoch", "heartbeat", "updates")
    SEQUENCE_FIELD_NUMBER: _ClassVar[int]
    EPOCH_FIELD_NUMBER: _ClassVar[int]
    HEARTBEAT_FIELD_NUMBER: _ClassVar[int]
    UPDATES_FIELD_NUMBER: _ClassVar[int]
    sequence: int
    epoch: int
    heartbeat: Heartbeat
    updates: _containers.RepeatedCompositeFieldContainer[LevelUpdate]
    def __init__(self, sequence: _Optional[int] = ..., epoch: _Optional[int] = ..., heartbeat: _Optional[_Union[Heartbeat, _Mapping]] = ..., updates: _Optional[_Iterable[_Union[LevelUpdate, _Mapping]]] = ...) -> None: ...

class Bbo(_message.Message):
    __slots__ = ("coin", "market_id", "sequence", "height", "quality", "block_time_ns", "bid", "ask", "provisional")
    COIN_FIELD_NUMBER: _ClassVar[int]
    MARKET_ID_FIELD_NUMBER: _ClassVar[int]
    SEQUENCE_FIELD_NUMBER: _ClassVar[int]
    HEIGHT_FIELD_NUMBER: _ClassVar[int]
    QUALITY_FIELD_NUMBER: _ClassVar[int]
    BLOCK_TIME_NS_FIELD_NUMBER: _ClassVar[int]
    BID_FIELD_NUMBER: _ClassVar[int]
    ASK_FIELD_NUMBER: _ClassVar[int]
    PROVISIONAL_FIELD_NUMBER: _ClassVar[int]
    coin: str
    market_id: int
    sequence: int
    height: int
    quality: Quality
    block_time_ns: int
    bid: Level
    ask: Level
    provisional: bool
    def __init__(self, coin: _Optional[str] = ..., market_id: _Optional[int] = ..., sequence: _Optional[int] = ..., height: _Optional[int] = ..., quality: _Optional[_Union[Quality, str]] = ..., block_time_ns: _Optional[int] = ..., bid: _Optional[_Union[Level, _Mapping]] = ..., ask: _Optional[_Union[Level, _Mapping]] = ..., provisional: bool = ...) -> None: ...

class SubscribeBboRequest(_message.Message):
    __slots__ = ("coins", "market_ids", "early")
    COINS_FIELD_NUMBER: _ClassVar[int]
    MARKET_IDS_FIELD_NUMBER: _ClassVar[int]
    EARLY_FIELD_NUMBER: _ClassVar[int]
    coins: _containers.RepeatedScalarFieldContainer[str]
    market_ids: _containers.RepeatedScalarFieldContainer[int]
    early: bool
    def __init__(self, coins: _Optional[_Iterable[str]] = ..., market_ids: _Optional[_Iterable[int]] = ..., early: bool = ...) -> None: ...

class SubscribeBboResponse(_message.Message):
    __slots__ = ("sequence", "epoch", "heartbeat", "updates")
    SEQUENCE_FIELD_NUMBER: _ClassVar[int]
    EPOCH_FIELD_NUMBER: _ClassVar[int]
    HEARTBEAT_FIELD_NUMBER: _ClassVar[int]
    UPDATES_FIELD_NUMBER: _ClassVar[int]
    sequence: int
    epoch: int
    heartbeat: Heartbeat
    updates: _containers.RepeatedCompositeFieldContainer[Bbo]
    def __init__(self, sequence: _Optional[int] = ..., epoch: _Optional[int] = ..., heartbeat: _Optional[_Union[Heartbeat, _Mapping]] = ..., updates: _Optional[_Iterable[_Union[Bbo, _Mapping]]] = ...) -> None: ...

class Liquidation(_message.Message):
    __slots__ = ("liquidated_user", "mark_px", "method", "kind", "counterparty")
    class Kind(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
        __slots__ = ()
        KIND_UNSPECIFIED: _ClassVar[Liquidation.Kind]
        KIND_MARKET: _ClassVar[Liquidation.Kind]
        KIND_BACKSTOP: _ClassVar[Liquidation.Kind]
        KIND_ADL: _ClassVar[Liquidation.Kind]
        KIND_BORROW: _ClassVar[Liquidation.Kind]
    KIND_UNSPECIFIED: Liquidation.Kind
    KIND_MARKET: Liquidation.Kind
    KIND_BACKSTOP: Liquidation.Kind
    KIND_ADL: Liquidation.Kind
    KIND_BORROW: Liquidation.Kind
    LIQUIDATED_USER_FIELD_NUMBER: _ClassVar[int]
    MARK_PX_FIELD_NUMBER: _ClassVar[int]
    METHOD_FIELD_NUMBER: _ClassVar[int]
    KIND_FIELD_NUMBER: _ClassVar[int]
    COUNTERPARTY_FIELD_NUMBER: _ClassVar[int]
    liquidated_user: str
    mark_px: str
    method: str
    kind: Liquidation.Kind
    counterparty: str
    def __init__(self, liquidated_user: _Optional[str] = ..., mark_px: _Optional[str] = ..., method: _Optional[str] = ..., kind: _Optional[_Union[Liquidation.Kind, str]] = ..., counterparty: _Optional[str] = ...) -> None: ...

class Gap(_message.Message):
    __slots__ = ("first_height", "last_height", "cause", "cursor")
    FIRST_HEIGHT_FIELD_NUMBER: _ClassVar[int]
    LAST_HEIGHT_FIELD_NUMBER: _ClassVar[int]
    CAUSE_FIELD_NUMBER: _ClassVar[int]
    CURSOR_FIELD_NUMBER: _ClassVar[int]
    first_height: int
    last_height: int
    cause: str
    cursor: str
    def __init__(self, first_height: _Optional[int] = ..., last_height: _Optional[int] = ..., cause: _Optional[str] = ..., cursor: _Optional[str] = ...) -> None: ...

class Trade(_message.Message):
    __slots__ = ("coin", "market_id", "height", "time_ms", "tid", "px", "sz", "side", "taker_user", "taker_oid", "maker_user", "maker_oid", "hash", "liquidation", "index", "cursor")
    COIN_FIELD_NUMBER: _ClassVar[int]
    MARKET_ID_FIELD_NUMBER: _ClassVar[int]
    HEIGHT_FIELD_NUMBER: _ClassVar[int]
    TIME_MS_FIELD_NUMBER: _ClassVar[int]
    TID_FIELD_NUMBER: _ClassVar[int]
    PX_FIELD_NUMBER: _ClassVar[int]
    SZ_FIELD_NUMBER: _ClassVar[int]
    SIDE_FIELD_NUMBER: _ClassVar[int]
    TAKER_USER_FIELD_NUMBER: _ClassVar[int]
    TAKER_OID_FIELD_NUMBER: _ClassVar[int]
    MAKER_USER_FIELD_NUMBER: _ClassVar[int]
    MAKER_OID_FIELD_NUMBER: _ClassVar[int]
    HASH_FIELD_NUMBER: _ClassVar[int]
    LIQUIDATION_FIELD_NUMBER: _ClassVar[int]
    INDEX_FIELD_NUMBER: _ClassVar[int]
    CURSOR_FIELD_NUMBER: _ClassVar[int]
    coin: str
    market_id: int
    height: int
    time_ms: int
    tid: int
    px: str
    sz: str
    side: Side
    taker_user: str
    taker_oid: int
    maker_user: str
    maker_oid: int
    hash: str
    liquidation: Liquidation
    index: int
    cursor: str
    def __init__(self, coin: _Optional[str] = ..., market_id: _Optional[int] = ..., height: _Optional[int] = ..., time_ms: _Optional[int] = ..., tid: _Optional[int] = ..., px: _Optional[str] = ..., sz: _Optional[str] = ..., side: _Optional[_Union[Side, str]] = ..., taker_user: _Optional[str] = ..., taker_oid: _Optional[int] = ..., maker_user: _Optional[str] = ..., maker_oid: _Optional[int] = ..., hash: _Optional[str] = ..., liquidation: _Optional[_Union[Liquidation, _Mapping]] = ..., index: _Optional[int] = ..., cursor: _Optional[str] = ...) -> None: ...

class SubscribeTradesRequest(_message.Message):
    __slots__ = ("coins", "market_ids", "after", "from_height", "from_time_ms")
    COINS_FIELD_NUMBER: _ClassVar[int]
    MARKET_IDS_FIELD_NUMBER: _ClassVar[int]
    AFTER_FIELD_NUMBER: _ClassVar[int]
    FROM_HEIGHT_FIELD_NUMBER: _ClassVar[int]
    FROM_TIME_MS_FIELD_NUMBER: _ClassVar[int]
    coins: _containers.RepeatedScalarFieldContainer[str]
    market_ids: _containers.RepeatedScalarFieldContainer[int]
    after: str
    from_height: int
    from_time_ms: int
    def __init__(self, coins: _Optional[_Iterable[str]] = ..., market_ids: _Optional[_Iterable[int]] = ..., after: _Optional[str] = ..., from_height: _Optional[int] = ..., from_time_ms: _Optional[int] = ...) -> None: ...

class SubscribeTradesResponse(_message.Message):
    __slots__ = ("sequence", "epoch", "heartbeat", "trades", "gaps", "cursor")
    SEQUENCE_FIELD_NUMBER: _ClassVar[int]
    EPOCH_FIELD_NUMBER: _ClassVar[int]
    HEARTBEAT_FIELD_NUMBER: _ClassVar[int]
    TRADES_FIELD_NUMBER: _ClassVar[int]
    GAPS_FIELD_NUMBER: _ClassVar[int]
    CURSOR_FIELD_NUMBER: _ClassVar[int]
    sequence: int
    epoch: int
    heartbeat: Heartbeat
    trades: _containers.RepeatedCompositeFieldContainer[Trade]
    gaps: _containers.RepeatedCompositeFieldContainer[Gap]
    cursor: str
    def __init__(self, sequence: _Optional[int] = ..., epoch: _Optional[int] = ..., heartbeat: _Optional[_Union[Heartbeat, _Mapping]] = ..., trades: _Optional[_Iterable[_Union[Trade, _Mapping]]] = ..., gaps: _Optional[_Iterable[_Union[Gap, _Mapping]]] = ..., cursor: _Optional[str] = ...) -> None: ...

class TakerOrder(_message.Message):
    __slots__ = ("coin", "height", "block_time_ns", "order", "outcome", "rejected", "filled_sz", "left_sz", "index", "cursor")
    COIN_FIELD_NUMBER: _ClassVar[int]
    HEIGHT_FIELD_NUMBER: _ClassVar[int]
    BLOCK_TIME_NS_FIELD_NUMBER: _ClassVar[int]
    ORDER_FIELD_NUMBER: _ClassVar[int]
    OUTCOME_FIELD_NUMBER: _ClassVar[int]
    REJECTED_FIELD_NUMBER: _ClassVar[int]
    FILLED_SZ_FIELD_NUMBER: _ClassVar[int]
    LEFT_SZ_FIELD_NUMBER: _ClassVar[int]
    INDEX_FIELD_NUMBER: _ClassVar[int]
    CURSOR_FIELD_NUMBER: _ClassVar[int]
    coin: str
    height: int
    block_time_ns: int
    order: Order
    outcome: str
    rejected: bool
    filled_sz: str
    left_sz: str
    index: int
    cursor: str
    def __init__(self, coin: _Optional[str] = ..., height: _Optional[int] = ..., block_time_ns: _Optional[int] = ..., order: _Optional[_Union[Order, _Mapping]] = ..., outcome: _Optional[str] = ..., rejected: bool = ..., filled_sz: _Optional[str] = ..., left_sz: _Optional[str] = ..., index: _Optional[int] = ..., cursor: _Optional[str] = ...) -> None: ...

class SubscribeTakerOrdersRequest(_message.Message):
    __slots__ = ("coins", "market_ids", "after", "from_height", "from_time_ms")
    COINS_FIELD_NUMBER: _ClassVar[int]
    MARKET_IDS_FIELD_NUMBER: _ClassVar[int]
    AFTER_FIELD_NUMBER: _ClassVar[int]
    FROM_HEIGHT_FIELD_NUMBER: _ClassVar[int]
    FROM_TIME_MS_FIELD_NUMBER: _ClassVar[int]
    coins: _containers.RepeatedScalarFieldContainer[str]
    market_ids: _containers.RepeatedScalarFieldContainer[int]
    after: str
    from_height: int
    from_time_ms: int
    def __init__(self, coins: _Optional[_Iterable[str]] = ..., market_ids: _Optional[_Iterable[int]] = ..., after: _Optional[str] = ..., from_height: _Optional[int] = ..., from_time_ms: _Optional[int] = ...) -> None: ...

class SubscribeTakerOrdersResponse(_message.Message):
    __slots__ = ("sequence", "epoch", "heartbeat", "orders", "gaps", "cursor")
    SEQUENCE_FIELD_NUMBER: _ClassVar[int]
    EPOCH_FIELD_NUMBER: _ClassVar[int]
    HEARTBEAT_FIELD_NUMBER: _ClassVar[int]
    ORDERS_FIELD_NUMBER: _ClassVar[int]
    GAPS_FIELD_NUMBER: _ClassVar[int]
    CURSOR_FIELD_NUMBER: _ClassVar[int]
    sequence: int
    epoch: int
    heartbeat: Heartbeat
    orders: _containers.RepeatedCompositeFieldContainer[TakerOrder]
    gaps: _containers.RepeatedCompositeFieldContainer[Gap]
    cursor: str
    def __init__(self, sequence: _Optional[int] = ..., epoch: _Optional[int] = ..., heartbeat: _Optional[_Union[Heartbeat, _Mapping]] = ..., orders: _Optional[_Iterable[_Union[TakerOrder, _Mapping]]] = ..., gaps: _Optional[_Iterable[_Union[Gap, _Mapping]]] = ..., cursor: _Optional[str] = ...) -> None: ...

class StopOrder(_message.Message):
    __slots__ = ("coin", "oid", "user", "side", "trigger_px", "trigger_condition", "limit_px", "sz", "whole_position", "order_type", "reduce_only", "timestamp_ms", "cloid", "trailing", "waiting", "parent_oid")
    COIN_FIELD_NUMBER: _ClassVar[int]
    OID_FIELD_NUMBER: _ClassVar[int]
    USER_FIELD_NUMBER: _ClassVar[int]
    SIDE_FIELD_NUMBER: _ClassVar[int]
    TRIGGER_PX_FIELD_NUMBER: _ClassVar[int]
    TRIGGER_CONDITION_FIELD_NUMBER: _ClassVar[int]
    LIMIT_PX_FIELD_NUMBER: _ClassVar[int]
    SZ_FIELD_NUMBER: _ClassVar[int]
    WHOLE_POSITION_FIELD_NUMBER: _ClassVar[int]
    ORDER_TYPE_FIELD_NUMBER: _ClassVar[int]
    REDUCE_ONLY_FIELD_NUMBER: _ClassVar[int]
    TIMESTAMP_MS_FIELD_NUMBER: _ClassVar[int]
    CLOID_FIELD_NUMBER: _ClassVar[int]
    TRAILING_FIELD_NUMBER: _ClassVar[int]
    WAITING_FIELD_NUMBER: _ClassVar[int]
    PARENT_OID_FIELD_NUMBER: _ClassVar[int]
    coin: str
    oid: int
    user: str
    side: Side
    trigger_px: str
    trigger_condition: str
    limit_px: str
    sz: str
    whole_position: bool
    order_type: str
    reduce_only: bool
    timestamp_ms: int
    cloid: str
    trailing: bool
    waiting: bool
    parent_oid: int
    def __init__(self, coin: _Optional[str] = ..., oid: _Optional[int] = ..., user: _Optional[str] = ..., side: _Optional[_Union[Side, str]] = ..., trigger_px: _Optional[str] = ..., trigger_condition: _Optional[str] = ..., limit_px: _Optional[str] = ..., sz: _Optional[str] = ..., whole_position: bool = ..., order_type: _Optional[str] = ..., reduce_only: bool = ..., timestamp_ms: _Optional[int] = ..., cloid: _Optional[str] = ..., trailing: bool = ..., waiting: bool = ..., parent_oid: _Optional[int] = ...) -> None: ...

class StopChange(_message.Message):
    __slots__ = ("added", "stop", "cause")
    ADDED_FIELD_NUMBER: _ClassVar[int]
    STOP_FIELD_NUMBER: _ClassVar[int]
    CAUSE_FIELD_NUMBER: _ClassVar[int]
    added: bool
    stop: StopOrder
    cause: str
    def __init__(self, added: bool = ..., stop: _Optional[_Union[StopOrder, _Mapping]] = ..., cause: _Optional[str] = ...) -> None: ...

class StopUpdate(_message.Message):
    __slots__ = ("coin", "height", "quality", "reset", "more", "changes", "stops_unknown")
    COIN_FIELD_NUMBER: _ClassVar[int]
    HEIGHT_FIELD_NUMBER: _ClassVar[int]
    QUALITY_FIELD_NUMBER: _ClassVar[int]
    RESET_FIELD_NUMBER: _ClassVar[int]
    MORE_FIELD_NUMBER: _ClassVar[int]
    CHANGES_FIELD_NUMBER: _ClassVar[int]
    STOPS_UNKNOWN_FIELD_NUMBER: _ClassVar[int]
    coin: str
    height: int
    quality: Quality
    reset: bool
    more: bool
    changes: _containers.RepeatedCompositeFieldContainer[StopChange]
    stops_unknown: bool
    def __init__(self, coin: _Optional[str] = ..., height: _Optional[int] = ..., quality: _Optional[_Union[Quality, str]] = ..., reset: bool = ..., more: bool = ..., changes: _Optional[_Iterable[_Union[StopChange, _Mapping]]] = ..., stops_unknown: bool = ...) -> None: ...

class SubscribeStopOrdersRequest(_message.Message):
    __slots__ = ("coins", "market_ids")
    COINS_FIELD_NUMBER: _ClassVar[int]
    MARKET_IDS_FIELD_NUMBER: _ClassVar[int]
    coins: _containers.RepeatedScalarFieldContainer[str]
    market_ids: _containers.RepeatedScalarFieldContainer[int]
    def __init__(self, coins: _Optional[_Iterable[str]] = ..., market_ids: _Optional[_Iterable[int]] = ...) -> None: ...

class SubscribeStopOrdersResponse(_message.Message):
    __slots__ = ("sequence", "epoch", "heartbeat", "updates")
    SEQUENCE_FIELD_NUMBER: _ClassVar[int]
    EPOCH_FIELD_NUMBER: _ClassVar[int]
    HEARTBEAT_FIELD_NUMBER: _ClassVar[int]
    UPDATES_FIELD_NUMBER: _ClassVar[int]
    sequence: int
    epoch: int
    heartbeat: Heartbeat
    updates: _containers.RepeatedCompositeFieldContainer[StopUpdate]
    def __init__(self, sequence: _Optional[int] = ..., epoch: _Optional[int] = ..., heartbeat: _Optional[_Union[Heartbeat, _Mapping]] = ..., updates: _Optional[_Iterable[_Union[StopUpdate, _Mapping]]] = ...) -> None: ...

class GetStopOrdersRequest(_message.Message):
    __slots__ = ("coin", "user", "side", "min_notional", "max_notional", "min_distance_bps", "max_distance_bps", "sort", "page_size", "page_token")
    class Sort(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
        __slots__ = ()
        SORT_UNSPECIFIED: _ClassVar[GetStopOrdersRequest.Sort]
        SORT_DISTANCE: _ClassVar[GetStopOrdersRequest.Sort]
        SORT_SLIPPAGE: _ClassVar[GetStopOrdersRequest.Sort]
        SORT_RISK: _ClassVar[GetStopOrdersRequest.Sort]
    SORT_UNSPECIFIED: GetStopOrdersRequest.Sort
    SORT_DISTANCE: GetStopOrdersRequest.Sort
    SORT_SLIPPAGE: GetStopOrdersRequest.Sort
    SORT_RISK: GetStopOrdersRequest.Sort
    COIN_FIELD_NUMBER: _ClassVar[int]
    USER_FIELD_NUMBER: _ClassVar[int]
    SIDE_FIELD_NUMBER: _ClassVar[int]
    MIN_NOTIONAL_FIELD_NUMBER: _ClassVar[int]
    MAX_NOTIONAL_FIELD_NUMBER: _ClassVar[int]
    MIN_DISTANCE_BPS_FIELD_NUMBER: _ClassVar[int]
    MAX_DISTANCE_BPS_FIELD_NUMBER: _ClassVar[int]
    SORT_FIELD_NUMBER: _ClassVar[int]
    PAGE_SIZE_FIELD_NUMBER: _ClassVar[int]
    PAGE_TOKEN_FIELD_NUMBER: _ClassVar[int]
    coin: str
    user: str
    side: Side
    min_notional: float
    max_notional: float
    min_distance_bps: float
    max_distance_bps: float
    sort: GetStopOrdersRequest.Sort
    page_size: int
    page_token: str
    def __init__(self, coin: _Optional[str] = ..., user: _Optional[str] = ..., side: _Optional[_Union[Side, str]] = ..., min_notional: _Optional[float] = ..., max_notional: _Optional[float] = ..., min_distance_bps: _Optional[float] = ..., max_distance_bps: _Optional[float] = ..., sort: _Optional[_Union[GetStopOrdersRequest.Sort, str]] = ..., page_size: _Optional[int] = ..., page_token: _Optional[str] = ...) -> None: ...

class RatedStop(_message.Message):
    __slots__ = ("stop", "quality", "notional", "distance_bps", "slippage_bps", "exceeds_book", "risk")
    STOP_FIELD_NUMBER: _ClassVar[int]
    QUALITY_FIELD_NUMBER: _ClassVar[int]
    NOTIONAL_FIELD_NUMBER: _ClassVar[int]
    DISTANCE_BPS_FIELD_NUMBER: _ClassVar[int]
    SLIPPAGE_BPS_FIELD_NUMBER: _ClassVar[int]
    EXCEEDS_BOOK_FIELD_NUMBER: _ClassVar[int]
    RISK_FIELD_NUMBER: _ClassVar[int]
    stop: StopOrder
    quality: Quality
    notional: float
    distance_bps: float
    slippage_bps: float
    exceeds_book: bool
    risk: float
    def __init__(self, stop: _Optional[_Union[StopOrder, _Mapping]] = ..., quality: _Optional[_Union[Quality, str]] = ..., notional: _Optional[float] = ..., distance_bps: _Optional[float] = ..., slippage_bps: _Optional[float] = ..., exceeds_book: bool = ..., risk: _Optional[float] = ...) -> None: ...

class GetStopOrdersResponse(_message.Message):
    __slots__ = ("stops", "next_page_token", "total", "height", "stops_unknown")
    STOPS_FIELD_NUMBER: _ClassVar[int]
    NEXT_PAGE_TOKEN_FIELD_NUMBER: _ClassVar[int]
    TOTAL_FIELD_NUMBER: _ClassVar[int]
    HEIGHT_FIELD_NUMBER: _ClassVar[int]
    STOPS_UNKNOWN_FIELD_NUMBER: _ClassVar[int]
    stops: _containers.RepeatedCompositeFieldContainer[RatedStop]
    next_page_token: str
    total: int
    height: int
    stops_unknown: bool
    def __init__(self, stops: _Optional[_Iterable[_Union[RatedStop, _Mapping]]] = ..., next_page_token: _Optional[str] = ..., total: _Optional[int] = ..., height: _Optional[int] = ..., stops_unknown: bool = ...) -> None: ...

class GetOrderRequest(_message.Message):
    __slots__ = ("oid", "coin")
    OID_FIELD_NUMBER: _ClassVar[int]
    COIN_FIELD_NUMBER: _ClassVar[int]
    oid: int
    coin: str
    def __init__(self, oid: _Optional[int] = ..., coin: _Optional[str] = ...) -> None: ...

class GetOrderResponse(_message.Message):
    __slots__ = ("coin", "height", "quality", "order", "orders_ahead", "sz_ahead")
    COIN_FIELD_NUMBER: _ClassVar[int]
    HEIGHT_FIELD_NUMBER: _ClassVar[int]
    QUALITY_FIELD_NUMBER: _ClassVar[int]
    ORDER_FIELD_NUMBER: _ClassVar[int]
    ORDERS_AHEAD_FIELD_NUMBER: _ClassVar[int]
    SZ_AHEAD_FIELD_NUMBER: _ClassVar[int]
    coin: str
    height: int
    quality: Quality
    order: Order
    orders_ahead: int
    sz_ahead: str
    def __init__(self, coin: _Optional[str] = ..., height: _Optional[int] = ..., quality: _Optional[_Union[Quality, str]] = ..., order: _Optional[_Union[Order, _Mapping]] = ..., orders_ahead: _Optional[int] = ..., sz_ahead: _Optional[str] = ...) -> None: ...

class OpenOrder(_message.Message):
    __slots__ = ("coin", "order")
    COIN_FIELD_NUMBER: _ClassVar[int]
    ORDER_FIELD_NUMBER: _ClassVar[int]
    coin: str
    order: Order
    def __init__(self, coin: _Optional[str] = ..., order: _Optional[_Union[Order, _Mapping]] = ...) -> None: ...

class Position(_message.Message):
    __slots__ = ("coin", "sz", "entry_px")
    COIN_FIELD_NUMBER: _ClassVar[int]
    SZ_FIELD_NUMBER: _ClassVar[int]
    ENTRY_PX_FIELD_NUMBER: _ClassVar[int]
    coin: str
    sz: str
    entry_px: str
    def __init__(self, coin: _Optional[str] = ..., sz: _Optional[str] = ..., entry_px: _Optional[str] = ...) -> None: ...

class Balance(_message.Message):
    __slots__ = ("token", "total", "hold")
    TOKEN_FIELD_NUMBER: _ClassVar[int]
    TOTAL_FIELD_NUMBER: _ClassVar[int]
    HOLD_FIELD_NUMBER: _ClassVar[int]
    token: str
    total: str
    hold: str
    def __init__(self, token: _Optional[str] = ..., total: _Optional[str] = ..., hold: _Optional[str] = ...) -> None: ...

class AccountSnapshot(_message.Message):
    __slots__ = ("reset", "more", "quality", "orders", "stops", "holdings_known", "holdings_note", "positions", "balances", "stops_unknown")
    RESET_FIELD_NUMBER: _ClassVar[int]
    MORE_FIELD_NUMBER: _ClassVar[int]
    QUALITY_FIELD_NUMBER: _ClassVar[int]
    ORDERS_FIELD_NUMBER: _ClassVar[int]
    STOPS_FIELD_NUMBER: _ClassVar[int]
    HOLDINGS_KNOWN_FIELD_NUMBER: _ClassVar[int]
    HOLDINGS_NOTE_FIELD_NUMBER: _ClassVar[int]
    POSITIONS_FIELD_NUMBER: _ClassVar[int]
    BALANCES_FIELD_NUMBER: _ClassVar[int]
    STOPS_UNKNOWN_FIELD_NUMBER: _ClassVar[int]
    reset: bool
    more: bool
    quality: Quality
    orders: _containers.RepeatedCompositeFieldContainer[OpenOrder]
    stops: _containers.RepeatedCompositeFieldContainer[StopOrder]
    holdings_known: bool
    holdings_note: str
    positions: _containers.RepeatedCompositeFieldContainer[Position]
    balances: _containers.RepeatedCompositeFieldContainer[Balance]
    stops_unknown: bool
    def __init__(self, reset: bool = ..., more: bool = ..., quality: _Optional[_Union[Quality, str]] = ..., orders: _Optional[_Iterable[_Union[OpenOrder, _Mapping]]] = ..., stops: _Optional[_Iterable[_Union[StopOrder, _Mapping]]] = ..., holdings_known: bool = ..., holdings_note: _Optional[str] = ..., positions: _Optional[_Iterable[_Union[Position, _Mapping]]] = ..., balances: _Optional[_Iterable[_Union[Balance, _Mapping]]] = ..., stops_unknown: bool = ...) -> None: ...

class OrderStatus(_message.Message):
    __slots__ = ("coin", "status", "time_ns", "order", "stop")
    COIN_FIELD_NUMBER: _ClassVar[int]
    STATUS_FIELD_NUMBER: _ClassVar[int]
    TIME_NS_FIELD_NUMBER: _ClassVar[int]
    ORDER_FIELD_NUMBER: _ClassVar[int]
    STOP_FIELD_NUMBER: _ClassVar[int]
    coin: str
    status: str
    time_ns: int
    order: Order
    stop: StopOrder
    def __init__(self, coin: _Optional[str] = ..., status: _Optional[str] = ..., time_ns: _Optional[int] = ..., order: _Optional[_Union[Order, _Mapping]] = ..., stop: _Optional[_Union[StopOrder, _Mapping]] = ...) -> None: ...

class Fill(_message.Message):
    __slots__ = ("coin", "time_ms", "oid", "tid", "side", "px", "sz", "crossed", "position", "dir", "closed_pnl", "fee", "fee_token", "cloid", "hash", "liquidation", "builder", "builder_fee", "twap_id", "user", "height", "index", "cursor")
    COIN_FIELD_NUMBER: _ClassVar[int]
    TIME_MS_FIELD_NUMBER: _ClassVar[int]
    OID_FIELD_NUMBER: _ClassVar[int]
    TID_FIELD_NUMBER: _ClassVar[int]
    SIDE_FIELD_NUMBER: _ClassVar[int]
    PX_FIELD_NUMBER: _ClassVar[int]
    SZ_FIELD_NUMBER: _ClassVar[int]
    CROSSED_FIELD_NUMBER: _ClassVar[int]
    POSITION_FIELD_NUMBER: _ClassVar[int]
    DIR_FIELD_NUMBER: _ClassVar[int]
    CLOSED_PNL_FIELD_NUMBER: _ClassVar[int]
    FEE_FIELD_NUMBER: _ClassVar[int]
    FEE_TOKEN_FIELD_NUMBER: _ClassVar[int]
    CLOID_FIELD_NUMBER: _ClassVar[int]
    HASH_FIELD_NUMBER: _ClassVar[int]
    LIQUIDATION_FIELD_NUMBER: _ClassVar[int]
    BUILDER_FIELD_NUMBER: _ClassVar[int]
    BUILDER_FEE_FIELD_NUMBER: _ClassVar[int]
    TWAP_ID_FIELD_NUMBER: _ClassVar[int]
    USER_FIELD_NUMBER: _ClassVar[int]
    HEIGHT_FIELD_NUMBER: _ClassVar[int]
    INDEX_FIELD_NUMBER: _ClassVar[int]
    CURSOR_FIELD_NUMBER: _ClassVar[int]
    coin: str
    time_ms: int
    oid: int
    tid: int
    side: Side
    px: str
    sz: str
    crossed: bool
    position: str
    dir: str
    closed_pnl: str
    fee: str
    fee_token: str
    cloid: str
    hash: str
    liquidation: Liquidation
    builder: str
    builder_fee: str
    twap_id: int
    user: str
    height: int
    index: int
    cursor: str
    def __init__(self, coin: _Optional[str] = ..., time_ms: _Optional[int] = ..., oid: _Optional[int] = ..., tid: _Optional[int] = ..., side: _Optional[_Union[Side, str]] = ..., px: _Optional[str] = ..., sz: _Optional[str] = ..., crossed: bool = ..., position: _Optional[str] = ..., dir: _Optional[str] = ..., closed_pnl: _Optional[str] = ..., fee: _Optional[str] = ..., fee_token: _Optional[str] = ..., cloid: _Optional[str] = ..., hash: _Optional[str] = ..., liquidation: _Optional[_Union[Liquidation, _Mapping]] = ..., builder: _Optional[str] = ..., builder_fee: _Optional[str] = ..., twap_id: _Optional[int] = ..., user: _Optional[str] = ..., height: _Optional[int] = ..., index: _Optional[int] = ..., cursor: _Optional[str] = ...) -> None: ...

class SubscribeFillsRequest(_message.Message):
    __slots__ = ("coins", "market_ids", "after", "from_height", "from_time_ms", "users", "builders")
    COINS_FIELD_NUMBER: _ClassVar[int]
    MARKET_IDS_FIELD_NUMBER: _ClassVar[int]
    AFTER_FIELD_NUMBER: _ClassVar[int]
    FROM_HEIGHT_FIELD_NUMBER: _ClassVar[int]
    FROM_TIME_MS_FIELD_NUMBER: _ClassVar[int]
    USERS_FIELD_NUMBER: _ClassVar[int]
    BUILDERS_FIELD_NUMBER: _ClassVar[int]
    coins: _containers.RepeatedScalarFieldContainer[str]
    market_ids: _containers.RepeatedScalarFieldContainer[int]
    after: str
    from_height: int
    from_time_ms: int
    users: _containers.RepeatedScalarFieldContainer[str]
    builders: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, coins: _Optional[_Iterable[str]] = ..., market_ids: _Optional[_Iterable[int]] = ..., after: _Optional[str] = ..., from_height: _Optional[int] = ..., from_time_ms: _Optional[int] = ..., users: _Optional[_Iterable[str]] = ..., builders: _Optional[_Iterable[str]] = ...) -> None: ...

class SubscribeFillsResponse(_message.Message):
    __slots__ = ("sequence", "epoch", "heartbeat", "fills", "gaps", "cursor")
    SEQUENCE_FIELD_NUMBER: _ClassVar[int]
    EPOCH_FIELD_NUMBER: _ClassVar[int]
    HEARTBEAT_FIELD_NUMBER: _ClassVar[int]
    FILLS_FIELD_NUMBER: _ClassVar[int]
    GAPS_FIELD_NUMBER: _ClassVar[int]
    CURSOR_FIELD_NUMBER: _ClassVar[int]
    sequence: int
    epoch: int
    heartbeat: Heartbeat
    fills: _containers.RepeatedCompositeFieldContainer[Fill]
    gaps: _containers.RepeatedCompositeFieldContainer[Gap]
    cursor: str
    def __init__(self, sequence: _Optional[int] = ..., epoch: _Optional[int] = ..., heartbeat: _Optional[_Union[Heartbeat, _Mapping]] = ..., fills: _Optional[_Iterable[_Union[Fill, _Mapping]]] = ..., gaps: _Optional[_Iterable[_Union[Gap, _Mapping]]] = ..., cursor: _Optional[str] = ...) -> None: ...

class SubscribeLiquidationsRequest(_message.Message):
    __slots__ = ("coins", "market_ids", "after", "from_height", "from_time_ms", "users")
    COINS_FIELD_NUMBER: _ClassVar[int]
    MARKET_IDS_FIELD_NUMBER: _ClassVar[int]
    AFTER_FIELD_NUMBER: _ClassVar[int]
    FROM_HEIGHT_FIELD_NUMBER: _ClassVar[int]
    FROM_TIME_MS_FIELD_NUMBER: _ClassVar[int]
    USERS_FIELD_NUMBER: _ClassVar[int]
    coins: _containers.RepeatedScalarFieldContainer[str]
    market_ids: _containers.RepeatedScalarFieldContainer[int]
    after: str
    from_height: int
    from_time_ms: int
    users: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, coins: _Optional[_Iterable[str]] = ..., market_ids: _Optional[_Iterable[int]] = ..., after: _Optional[str] = ..., from_height: _Optional[int] = ..., from_time_ms: _Optional[int] = ..., users: _Optional[_Iterable[str]] = ...) -> None: ...

class SubscribeLiquidationsResponse(_message.Message):
    __slots__ = ("sequence", "epoch", "heartbeat", "liquidations", "gaps", "cursor")
    SEQUENCE_FIELD_NUMBER: _ClassVar[int]
    EPOCH_FIELD_NUMBER: _ClassVar[int]
    HEARTBEAT_FIELD_NUMBER: _ClassVar[int]
    LIQUIDATIONS_FIELD_NUMBER: _ClassVar[int]
    GAPS_FIELD_NUMBER: _ClassVar[int]
    CURSOR_FIELD_NUMBER: _ClassVar[int]
    sequence: int
    epoch: int
    heartbeat: Heartbeat
    liquidations: _containers.RepeatedCompositeFieldContainer[Fill]
    gaps: _containers.RepeatedCompositeFieldContainer[Gap]
    cursor: str
    def __init__(self, sequence: _Optional[int] = ..., epoch: _Optional[int] = ..., heartbeat: _Optional[_Union[Heartbeat, _Mapping]] = ..., liquidations: _Optional[_Iterable[_Union[Fill, _Mapping]]] = ..., gaps: _Optional[_Iterable[_Union[Gap, _Mapping]]] = ..., cursor: _Optional[str] = ...) -> None: ...

class FundingPayment(_message.Message):
    __slots__ = ("coin", "user", "height", "time_ms", "amount", "szi", "rate", "index", "cursor")
    COIN_FIELD_NUMBER: _ClassVar[int]
    USER_FIELD_NUMBER: _ClassVar[int]
    HEIGHT_FIELD_NUMBER: _ClassVar[int]
    TIME_MS_FIELD_NUMBER: _ClassVar[int]
    AMOUNT_FIELD_NUMBER: _ClassVar[int]
    SZI_FIELD_NUMBER: _ClassVar[int]
    RATE_FIELD_NUMBER: _ClassVar[int]
    INDEX_FIELD_NUMBER: _ClassVar[int]
    CURSOR_FIELD_NUMBER: _ClassVar[int]
    coin: str
    user: str
    height: int
    time_ms: int
    amount: str
    szi: str
    rate: str
    index: int
    cursor: str
    def __init__(self, coin: _Optional[str] = ..., user: _Optional[str] = ..., height: _Optional[int] = ..., time_ms: _Optional[int] = ..., amount: _Optional[str] = ..., szi: _Optional[str] = ..., rate: _Optional[str] = ..., index: _Optional[int] = ..., cursor: _Optional[str] = ...) -> None: ...

class SubscribeFundingRequest(_message.Message):
    __slots__ = ("coins", "market_ids", "after", "from_height", "from_time_ms", "users")
    COINS_FIELD_NUMBER: _ClassVar[int]
    MARKET_IDS_FIELD_NUMBER: _ClassVar[int]
    AFTER_FIELD_NUMBER: _ClassVar[int]
    FROM_HEIGHT_FIELD_NUMBER: _ClassVar[int]
    FROM_TIME_MS_FIELD_NUMBER: _ClassVar[int]
    USERS_FIELD_NUMBER: _ClassVar[int]
    coins: _containers.RepeatedScalarFieldContainer[str]
    market_ids: _containers.RepeatedScalarFieldContainer[int]
    after: str
    from_height: int
    from_time_ms: int
    users: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, coins: _Optional[_Iterable[str]] = ..., market_ids: _Optional[_Iterable[int]] = ..., after: _Optional[str] = ..., from_height: _Optional[int] = ..., from_time_ms: _Optional[int] = ..., users: _Optional[_Iterable[str]] = ...) -> None: ...

class SubscribeFundingResponse(_message.Message):
    __slots__ = ("sequence", "epoch", "heartbeat", "payments", "gaps", "cursor")
    SEQUENCE_FIELD_NUMBER: _ClassVar[int]
    EPOCH_FIELD_NUMBER: _ClassVar[int]
    HEARTBEAT_FIELD_NUMBER: _ClassVar[int]
    PAYMENTS_FIELD_NUMBER: _ClassVar[int]
    GAPS_FIELD_NUMBER: _ClassVar[int]
    CURSOR_FIELD_NUMBER: _ClassVar[int]
    sequence: int
    epoch: int
    heartbeat: Heartbeat
    payments: _containers.RepeatedCompositeFieldContainer[FundingPayment]
    gaps: _containers.RepeatedCompositeFieldContainer[Gap]
    cursor: str
    def __init__(self, sequence: _Optional[int] = ..., epoch: _Optional[int] = ..., heartbeat: _Optional[_Union[Heartbeat, _Mapping]] = ..., payments: _Optional[_Iterable[_Union[FundingPayment, _Mapping]]] = ..., gaps: _Optional[_Iterable[_Union[Gap, _Mapping]]] = ..., cursor: _Optional[str] = ...) -> None: ...

class AccountEvent(_message.Message):
    __slots__ = ("user", "height", "snapshot", "status", "fill", "index", "cursor")
    USER_FIELD_NUMBER: _ClassVar[int]
    HEIGHT_FIELD_NUMBER: _ClassVar[int]
    SNAPSHOT_FIELD_NUMBER: _ClassVar[int]
    STATUS_FIELD_NUMBER: _ClassVar[int]
    FILL_FIELD_NUMBER: _ClassVar[int]
    INDEX_FIELD_NUMBER: _ClassVar[int]
    CURSOR_FIELD_NUMBER: _ClassVar[int]
    user: str
    height: int
    snapshot: AccountSnapshot
    status: OrderStatus
    fill: Fill
    index: int
    cursor: str
    def __init__(self, user: _Optional[str] = ..., height: _Optional[int] = ..., snapshot: _Optional[_Union[AccountSnapshot, _Mapping]] = ..., status: _Optional[_Union[OrderStatus, _Mapping]] = ..., fill: _Optional[_Union[Fill, _Mapping]] = ..., index: _Optional[int] = ..., cursor: _Optional[str] = ...) -> None: ...

class SubscribeAccountsRequest(_message.Message):
    __slots__ = ("users", "after", "from_height", "from_time_ms", "only")
    class Only(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
        __slots__ = ()
        ONLY_UNSPECIFIED: _ClassVar[SubscribeAccountsRequest.Only]
        ONLY_STATUSES: _ClassVar[SubscribeAccountsRequest.Only]
        ONLY_FILLS: _ClassVar[SubscribeAccountsRequest.Only]
    ONLY_UNSPECIFIED: SubscribeAccountsRequest.Only
    ONLY_STATUSES: SubscribeAccountsRequest.Only
    ONLY_FILLS: SubscribeAccountsRequest.Only
    USERS_FIELD_NUMBER: _ClassVar[int]
    AFTER_FIELD_NUMBER: _ClassVar[int]
    FROM_HEIGHT_FIELD_NUMBER: _ClassVar[int]
    FROM_TIME_MS_FIELD_NUMBER: _ClassVar[int]
    ONLY_FIELD_NUMBER: _ClassVar[int]
    users: _containers.RepeatedScalarFieldContainer[str]
    after: str
    from_height: int
    from_time_ms: int
    only: SubscribeAccountsRequest.Only
    def __init__(self, users: _Optional[_Iterable[str]] = ..., after: _Optional[str] = ..., from_height: _Optional[int] = ..., from_time_ms: _Optional[int] = ..., only: _Optional[_Union[SubscribeAccountsRequest.Only, str]] = ...) -> None: ...

class SubscribeAccountsResponse(_message.Message):
    __slots__ = ("sequence", "epoch", "heartbeat", "events", "gaps", "cursor")
    SEQUENCE_FIELD_NUMBER: _ClassVar[int]
    EPOCH_FIELD_NUMBER: _ClassVar[int]
    HEARTBEAT_FIELD_NUMBER: _ClassVar[int]
    EVENTS_FIELD_NUMBER: _ClassVar[int]
    GAPS_FIELD_NUMBER: _ClassVar[int]
    CURSOR_FIELD_NUMBER: _ClassVar[int]
    sequence: int
    epoch: int
    heartbeat: Heartbeat
    events: _containers.RepeatedCompositeFieldContainer[AccountEvent]
    gaps: _containers.RepeatedCompositeFieldContainer[Gap]
    cursor: str
    def __init__(self, sequence: _Optional[int] = ..., epoch: _Optional[int] = ..., heartbeat: _Optional[_Union[Heartbeat, _Mapping]] = ..., events: _Optional[_Iterable[_Union[AccountEvent, _Mapping]]] = ..., gaps: _Optional[_Iterable[_Union[Gap, _Mapping]]] = ..., cursor: _Optional[str] = ...) -> None: ...

class GetStatusRequest(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class InputError(_message.Message):
    __slots__ = ("time_ns", "kind", "file", "offset", "cause", "excerpt")
    TIME_NS_FIELD_NUMBER: _ClassVar[int]
    KIND_FIELD_NUMBER: _ClassVar[int]
    FILE_FIELD_NUMBER: _ClassVar[int]
    OFFSET_FIELD_NUMBER: _ClassVar[int]
    CAUSE_FIELD_NUMBER: _ClassVar[int]
    EXCERPT_FIELD_NUMBER: _ClassVar[int]
    time_ns: int
    kind: str
    file: str
    offset: int
    cause: str
    excerpt: str
    def __init__(self, time_ns: _Optional[int] = ..., kind: _Optional[str] = ..., file: _Optional[str] = ..., offset: _Optional[int] = ..., cause: _Optional[str] = ..., excerpt: _Optional[str] = ...) -> None: ...

class GetStatusResponse(_message.Message):
    __slots__ = ("version", "engine", "layout", "streams", "ready", "caught_up", "stale", "breaker", "epoch", "height", "lag_ms", "quality", "books_by_quality", "orders", "stops", "subscribers", "counters", "errors", "stops_unknown", "stalled_streams")
    class BooksByQualityEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: int
        def __init__(self, key: _Optional[str] = ..., value: _Optional[int] = ...) -> None: ...
    class CountersEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: int
        def __init__(self, key: _Optional[str] = ..., value: _Optional[int] = ...) -> None: ...
    VERSION_FIELD_NUMBER: _ClassVar[int]
    ENGINE_FIELD_NUMBER: _ClassVar[int]
    LAYOUT_FIELD_NUMBER: _ClassVar[int]
    STREAMS_FIELD_NUMBER: _ClassVar[int]
    READY_FIELD_NUMBER: _ClassVar[int]
    CAUGHT_UP_FIELD_NUMBER: _ClassVar[int]
    STALE_FIELD_NUMBER: _ClassVar[int]
    BREAKER_FIELD_NUMBER: _ClassVar[int]
    EPOCH_FIELD_NUMBER: _ClassVar[int]
    HEIGHT_FIELD_NUMBER: _ClassVar[int]
    LAG_MS_FIELD_NUMBER: _ClassVar[int]
    QUALITY_FIELD_NUMBER: _ClassVar[int]
    BOOKS_BY_QUALITY_FIELD_NUMBER: _ClassVar[int]
    ORDERS_FIELD_NUMBER: _ClassVar[int]
    STOPS_FIELD_NUMBER: _ClassVar[int]
    SUBSCRIBERS_FIELD_NUMBER: _ClassVar[int]
    COUNTERS_FIELD_NUMBER: _ClassVar[int]
    ERRORS_FIELD_NUMBER: _ClassVar[int]
    STOPS_UNKNOWN_FIELD_NUMBER: _ClassVar[int]
    STALLED_STREAMS_FIELD_NUMBER: _ClassVar[int]
    version: str
    engine: str
    layout: str
    streams: _containers.RepeatedScalarFieldContainer[str]
    ready: bool
    caught_up: bool
    stale: bool
    breaker: BreakerState
    epoch: int
    height: int
    lag_ms: int
    quality: Quality
    books_by_quality: _containers.ScalarMap[str, int]
    orders: int
    stops: int
    subscribers: int
    counters: _containers.ScalarMap[str, int]
    errors: _containers.RepeatedCompositeFieldContainer[InputError]
    stops_unknown: bool
    stalled_streams: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, version: _Optional[str] = ..., engine: _Optional[str] = ..., layout: _Optional[str] = ..., streams: _Optional[_Iterable[str]] = ..., ready: bool = ..., caught_up: bool = ..., stale: bool = ..., breaker: _Optional[_Union[BreakerState, str]] = ..., epoch: _Optional[int] = ..., height: _Optional[int] = ..., lag_ms: _Optional[int] = ..., quality: _Optional[_Union[Quality, str]] = ..., books_by_quality: _Optional[_Mapping[str, int]] = ..., orders: _Optional[int] = ..., stops: _Optional[int] = ..., subscribers: _Optional[int] = ..., counters: _Optional[_Mapping[str, int]] = ..., errors: _Optional[_Iterable[_Union[InputError, _Mapping]]] = ..., stops_unknown: bool = ..., stalled_streams: _Optional[_Iterable[str]] = ...) -> None: ...

class GetCoverageRequest(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class GetCoverageResponse(_message.Message):
    __slots__ = ("coins", "streams", "ready")
    COINS_FIELD_NUMBER: _ClassVar[int]
    STREAMS_FIELD_NUMBER: _ClassVar[int]
    READY_FIELD_NUMBER: _ClassVar[int]
    coins: _containers.RepeatedScalarFieldContainer[str]
    streams: _containers.RepeatedCompositeFieldContainer[StreamCoverage]
    ready: bool
    def __init__(self, coins: _Optional[_Iterable[str]] = ..., streams: _Optional[_Iterable[_Union[StreamCoverage, _Mapping]]] = ..., ready: bool = ...) -> None: ...

class StreamCoverage(_message.Message):
    __slots__ = ("stream", "first_height", "first_time_ns", "last_height", "last_time_ns", "stale", "gaps")
    STREAM_FIELD_NUMBER: _ClassVar[int]
    FIRST_HEIGHT_FIELD_NUMBER: _ClassVar[int]
    FIRST_TIME_NS_FIELD_NUMBER: _ClassVar[int]
    LAST_HEIGHT_FIELD_NUMBER: _ClassVar[int]
    LAST_TIME_NS_FIELD_NUMBER: _ClassVar[int]
    STALE_FIELD_NUMBER: _ClassVar[int]
    GAPS_FIELD_NUMBER: _ClassVar[int]
    stream: str
    first_height: int
    first_time_ns: int
    last_height: int
    last_time_ns: int
    stale: bool
    gaps: _containers.RepeatedCompositeFieldContainer[CoverageGap]
    def __init__(self, stream: _Optional[str] = ..., first_height: _Optional[int] = ..., first_time_ns: _Optional[int] = ..., last_height: _Optional[int] = ..., last_time_ns: _Optional[int] = ..., stale: bool = ..., gaps: _Optional[_Iterable[_Union[CoverageGap, _Mapping]]] = ...) -> None: ...

class CoverageGap(_message.Message):
    __slots__ = ("first_height", "last_height", "after_time_ns", "before_time_ns", "cause", "coin", "user")
    FIRST_HEIGHT_FIELD_NUMBER: _ClassVar[int]
    LAST_HEIGHT_FIELD_NUMBER: _ClassVar[int]
    AFTER_TIME_NS_FIELD_NUMBER: _ClassVar[int]
    BEFORE_TIME_NS_FIELD_NUMBER: _ClassVar[int]
    CAUSE_FIELD_NUMBER: _ClassVar[int]
    COIN_FIELD_NUMBER: _ClassVar[int]
    USER_FIELD_NUMBER: _ClassVar[int]
    first_height: int
    last_height: int
    after_time_ns: int
    before_time_ns: int
    cause: str
    coin: str
    user: str
    def __init__(self, first_height: _Optional[int] = ..., last_height: _Optional[int] = ..., after_time_ns: _Optional[int] = ..., before_time_ns: _Optional[int] = ..., cause: _Optional[str] = ..., coin: _Optional[str] = ..., user: _Optional[str] = ...) -> None: ...

class GetTwapsRequest(_message.Message):
    __slots__ = ("coins", "users")
    COINS_FIELD_NUMBER: _ClassVar[int]
    USERS_FIELD_NUMBER: _ClassVar[int]
    coins: _containers.RepeatedScalarFieldContainer[str]
    users: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, coins: _Optional[_Iterable[str]] = ..., users: _Optional[_Iterable[str]] = ...) -> None: ...

class Twap(_message.Message):
    __slots__ = ("twap_id", "coin", "user", "side", "sz", "executed_sz", "executed_notional", "minutes", "reduce_only", "randomize", "timestamp_ms", "waiting")
    TWAP_ID_FIELD_NUMBER: _ClassVar[int]
    COIN_FIELD_NUMBER: _ClassVar[int]
    USER_FIELD_NUMBER: _ClassVar[int]
    SIDE_FIELD_NUMBER: _ClassVar[int]
    SZ_FIELD_NUMBER: _ClassVar[int]
    EXECUTED_SZ_FIELD_NUMBER: _ClassVar[int]
    EXECUTED_NOTIONAL_FIELD_NUMBER: _ClassVar[int]
    MINUTES_FIELD_NUMBER: _ClassVar[int]
    REDUCE_ONLY_FIELD_NUMBER: _ClassVar[int]
    RANDOMIZE_FIELD_NUMBER: _ClassVar[int]
    TIMESTAMP_MS_FIELD_NUMBER: _ClassVar[int]
    WAITING_FIELD_NUMBER: _ClassVar[int]
    twap_id: int
    coin: str
    user: str
    side: Side
    sz: str
    executed_sz: str
    executed_notional: str
    minutes: int
    reduce_only: bool
    randomize: bool
    timestamp_ms: int
    waiting: bool
    def __init__(self, twap_id: _Optional[int] = ..., coin: _Optional[str] = ..., user: _Optional[str] = ..., side: _Optional[_Union[Side, str]] = ..., sz: _Optional[str] = ..., executed_sz: _Optional[str] = ..., executed_notional: _Optional[str] = ..., minutes: _Optional[int] = ..., reduce_only: bool = ..., randomize: bool = ..., timestamp_ms: _Optional[int] = ..., waiting: bool = ...) -> None: ...

class GetTwapsResponse(_message.Message):
    __slots__ = ("twaps", "since_ms")
    TWAPS_FIELD_NUMBER: _ClassVar[int]
    SINCE_MS_FIELD_NUMBER: _ClassVar[int]
    twaps: _containers.RepeatedCompositeFieldContainer[Twap]
    since_ms: int
    def __init__(self, twaps: _Optional[_Iterable[_Union[Twap, _Mapping]]] = ..., since_ms: _Optional[int] = ...) -> None: ...

class PublisherMark(_message.Message):
    __slots__ = ("name", "coins", "height", "lacking", "stale", "claims", "cursor", "trades_sequence", "has_trades", "epoch", "without_fills")
    class ClaimsEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: int
        def __init__(self, key: _Optional[str] = ..., value: _Optional[int] = ...) -> None: ...
    NAME_FIELD_NUMBER: _ClassVar[int]
    COINS_FIELD_NUMBER: _ClassVar[int]
    HEIGHT_FIELD_NUMBER: _ClassVar[int]
    LACKING_FIELD_NUMBER: _ClassVar[int]
    STALE_FIELD_NUMBER: _ClassVar[int]
    CLAIMS_FIELD_NUMBER: _ClassVar[int]
    CURSOR_FIELD_NUMBER: _ClassVar[int]
    TRADES_SEQUENCE_FIELD_NUMBER: _ClassVar[int]
    HAS_TRADES_FIELD_NUMBER: _ClassVar[int]
    EPOCH_FIELD_NUMBER: _ClassVar[int]
    WITHOUT_FILLS_FIELD_NUMBER: _ClassVar[int]
    name: str
    coins: _containers.RepeatedScalarFieldContainer[str]
    height: int
    lacking: _containers.RepeatedScalarFieldContainer[str]
    stale: bool
    claims: _containers.ScalarMap[str, int]
    cursor: str
    trades_sequence: int
    has_trades: bool
    epoch: int
    without_fills: bool
    def __init__(self, name: _Optional[str] = ..., coins: _Optional[_Iterable[str]] = ..., height: _Optional[int] = ..., lacking: _Optional[_Iterable[str]] = ..., stale: bool = ..., claims: _Optional[_Mapping[str, int]] = ..., cursor: _Optional[str] = ..., trades_sequence: _Optional[int] = ..., has_trades: bool = ..., epoch: _Optional[int] = ..., without_fills: bool = ...) -> None: ...
