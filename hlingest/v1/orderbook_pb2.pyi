from google.protobuf.internal import containers as _containers
from google.protobuf.internal import enum_type_wrapper as _enum_type_wrapper
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from collections.abc import Iterable as _Iterable, Mapping as _Mapping
from typing import ClassVar as _ClassVar, Optional as _Optional, Union as _Union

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
    def __init__(self, oid: _Optional[int] = ..., side: _Optional[_Union[Side, str]] = ..., px: _Optional[str] = ..., sz: _Optional[str] = ..., orig_sz: _Optional[str] = ..., user: _Optional[str] = ..., timestamp_ms: _Optional[int] = ..., cloid: _Optional[str] = ..., tif: _Optional[str] = ..., order_type: _Optional[str] = ..., reduce_only: _Optional[bool] = ...) -> None: ...

class Heartbeat(_message.Message):
    __slots__ = ("height", "lag_ms", "quality", "caught_up", "stale", "paused")
    HEIGHT_FIELD_NUMBER: _ClassVar[int]
    LAG_MS_FIELD_NUMBER: _ClassVar[int]
    QUALITY_FIELD_NUMBER: _ClassVar[int]
    CAUGHT_UP_FIELD_NUMBER: _ClassVar[int]
    STALE_FIELD_NUMBER: _ClassVar[int]
    PAUSED_FIELD_NUMBER: _ClassVar[int]
    height: int
    lag_ms: int
    quality: Quality
    caught_up: bool
    stale: bool
    paused: bool
    def __init__(self, height: _Optional[int] = ..., lag_ms: _Optional[int] = ..., quality: _Optional[_Union[Quality, str]] = ..., caught_up: _Optional[bool] = ..., stale: _Optional[bool] = ..., paused: _Optional[bool] = ...) -> None: ...

class GetMarketsRequest(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class Market(_message.Message):
    __slots__ = ("coin", "market_id", "quality", "orders", "stops")
    COIN_FIELD_NUMBER: _ClassVar[int]
    MARKET_ID_FIELD_NUMBER: _ClassVar[int]
    QUALITY_FIELD_NUMBER: _ClassVar[int]
    ORDERS_FIELD_NUMBER: _ClassVar[int]
    STOPS_FIELD_NUMBER: _ClassVar[int]
    coin: str
    market_id: int
    quality: Quality
    orders: int
    stops: int
    def __init__(self, coin: _Optional[str] = ..., market_id: _Optional[int] = ..., quality: _Optional[_Union[Quality, str]] = ..., orders: _Optional[int] = ..., stops: _Optional[int] = ...) -> None: ...

class GetMarketsResponse(_message.Message):
    __slots__ = ("markets",)
    MARKETS_FIELD_NUMBER: _ClassVar[int]
    markets: _containers.RepeatedCompositeFieldContainer[Market]
    def __init__(self, markets: _Optional[_Iterable[_Union[Market, _Mapping]]] = ...) -> None: ...

class GetOrderbookRequest(_message.Message):
    __slots__ = ("coin", "depth")
    COIN_FIELD_NUMBER: _ClassVar[int]
    DEPTH_FIELD_NUMBER: _ClassVar[int]
    coin: str
    depth: int
    def __init__(self, coin: _Optional[str] = ..., depth: _Optional[int] = ...) -> None: ...

class SubscribeOrderbookRequest(_message.Message):
    __slots__ = ("coins", "market_ids", "depth", "interval_ms")
    COINS_FIELD_NUMBER: _ClassVar[int]
    MARKET_IDS_FIELD_NUMBER: _ClassVar[int]
    DEPTH_FIELD_NUMBER: _ClassVar[int]
    INTERVAL_MS_FIELD_NUMBER: _ClassVar[int]
    coins: _containers.RepeatedScalarFieldContainer[str]
    market_ids: _containers.RepeatedScalarFieldContainer[int]
    depth: int
    interval_ms: int
    def __init__(self, coins: _Optional[_Iterable[str]] = ..., market_ids: _Optional[_Iterable[int]] = ..., depth: _Optional[int] = ..., interval_ms: _Optional[int] = ...) -> None: ...

class OrderbookSnapshot(_message.Message):
    __slots__ = ("coin", "market_id", "sequence", "height", "quality", "bids", "asks", "block_time_ns", "epoch", "stale")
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
    def __init__(self, coin: _Optional[str] = ..., market_id: _Optional[int] = ..., sequence: _Optional[int] = ..., height: _Optional[int] = ..., quality: _Optional[_Union[Quality, str]] = ..., bids: _Optional[_Iterable[_Union[Level, _Mapping]]] = ..., asks: _Optional[_Iterable[_Union[Level, _Mapping]]] = ..., block_time_ns: _Optional[int] = ..., epoch: _Optional[int] = ..., stale: _Optional[bool] = ...) -> None: ...

class SubscribeDeltasRequest(_message.Message):
    __slots__ = ("coins", "market_ids")
    COINS_FIELD_NUMBER: _ClassVar[int]
    MARKET_IDS_FIELD_NUMBER: _ClassVar[int]
    coins: _containers.RepeatedScalarFieldContainer[str]
    market_ids: _containers.RepeatedScalarFieldContainer[int]
    def __init__(self, coins: _Optional[_Iterable[str]] = ..., market_ids: _Optional[_Iterable[int]] = ...) -> None: ...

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
    __slots__ = ("coin", "market_id", "sequence", "height", "quality", "block_time_ns", "receive_time_ns", "reset", "more", "changes")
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
    def __init__(self, coin: _Optional[str] = ..., market_id: _Optional[int] = ..., sequence: _Optional[int] = ..., height: _Optional[int] = ..., quality: _Optional[_Union[Quality, str]] = ..., block_time_ns: _Optional[int] = ..., receive_time_ns: _Optional[int] = ..., reset: _Optional[bool] = ..., more: _Optional[bool] = ..., changes: _Optional[_Iterable[_Union[OrderChange, _Mapping]]] = ...) -> None: ...

class SubscribeDeltasResponse(_message.Message):
    __slots__ = ("sequence", "epoch", "heartbeat", "updates")
    SEQUENCE_FIELD_NUMBER: _ClassVar[int]
    EPOCH_FIELD_NUMBER: _ClassVar[int]
    HEARTBEAT_FIELD_NUMBER: _ClassVar[int]
    UPDATES_FIELD_NUMBER: _ClassVar[int]
    sequence: int
    epoch: int
    heartbeat: Heartbeat
    updates: _containers.RepeatedCompositeFieldContainer[BookUpdate]
    def __init__(self, sequence: _Optional[int] = ..., epoch: _Optional[int] = ..., heartbeat: _Optional[_Union[Heartbeat, _Mapping]] = ..., updates: _Optional[_Iterable[_Union[BookUpdate, _Mapping]]] = ...) -> None: ...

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
    __slots__ = ("version", "engine", "layout", "streams", "ready", "caught_up", "stale", "breaker", "epoch", "height", "lag_ms", "quality", "books_by_quality", "orders", "stops", "subscribers", "counters", "errors")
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
    def __init__(self, version: _Optional[str] = ..., engine: _Optional[str] = ..., layout: _Optional[str] = ..., streams: _Optional[_Iterable[str]] = ..., ready: _Optional[bool] = ..., caught_up: _Optional[bool] = ..., stale: _Optional[bool] = ..., breaker: _Optional[_Union[BreakerState, str]] = ..., epoch: _Optional[int] = ..., height: _Optional[int] = ..., lag_ms: _Optional[int] = ..., quality: _Optional[_Union[Quality, str]] = ..., books_by_quality: _Optional[_Mapping[str, int]] = ..., orders: _Optional[int] = ..., stops: _Optional[int] = ..., subscribers: _Optional[int] = ..., counters: _Optional[_Mapping[str, int]] = ..., errors: _Optional[_Iterable[_Union[InputError, _Mapping]]] = ...) -> None: ...
