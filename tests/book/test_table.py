"""The order table against a naive model: one list of orders."""

from hypothesis import given, settings
from hypothesis import strategies as st

from hlingest.book.table import ChangeKind
from hlingest.node.events import Order

COINS = ("BTC", "ETH")
oids = st.integers(0, 11)
sizes = st.sampled_from([0, 1, 2, 3, 10**25])
orders = st.builds(
    lambda coin, oid, is_bid, px, sz, user: Order(coin, oid, user, is_bid, px, sz, sz, 1),
    st.sampled_from(COINS),
    oids,
    st.booleans(),
    st.integers(1, 3),
    sizes,
    st.sampled_from(["Alice", "0x" + "ab" * 20]),
)
operations = st.tuples(
    st.sampled_from(["add", "add", "resize", "remove"]), orders, st.none() | oids
)


def place_of(order):
    return order.coin, order.is_bid, order.px


def ranked(orders):
    return sorted(orders, key=lambda o: (o.coin, not o.is_bid, -o.px if o.is_bid else o.px))


def index_of(orders, coin, oid):
    return next((i for i, o in enumerate(orders) if (o.coin, o.oid) == (coin, oid)), None)


def act(model, kind, order, before_oid):
    at = index_of(model, order.coin, order.oid)
    if kind == "resize" and at is not None:
        model[at] = model[at]._replace(sz=order.sz)
    elif at is not None:
        del model[at]
    if kind == "add":
        anchor = index_of(model, order.coin, before_oid)
        fits = anchor is not None and place_of(model[anchor]) == place_of(order)
        model.insert(anchor if fits else len(model), order)


def check_side(table, model, coin, is_bid):
    def to_even(px):
        return px - px % 2 if is_bid else px + px % 2

    shown = [o for o in ranked(model) if o.sz and (o.coin, o.is_bid) == (coin, is_bid)]
    queues = {o.px: [each for each in shown if each.px == o.px] for o in shown}
    levels = [(px, sum(o.sz for o in queue), len(queue)) for px, queue in queues.items()]
    assert table.levels(coin, is_bid, 10) == levels
    merged = {}
    for px, sz, count in levels:
        old_sz, old_count = merged.get(to_even(px), (0, 0))
        merged[to_even(px)] = (old_sz + sz, old_count + count)
    assert (
        table.levels(coin, is_bid, 1, to_even) == [(px, *rest) for px, rest in merged.items()][:1]
    )
    assert table.first(coin, is_bid) == (shown[0] if shown else None)
    for level, queue in zip(levels, queues.values(), strict=True):
        assert table.level(coin, is_bid, level[0]) == level
        assert table.ahead(coin, queue[-1].oid) == (len(queue) - 1, level[1] - queue[-1].sz)


@settings(max_examples=150)
@given(st.lists(operations, min_size=20, max_size=60))
def test_table_equals_the_model_after_every_operation(backend, operations):
    table, model, mirror = backend.table(), [], []
    table.watch(None)
    for kind, order, before_oid in operations:
        known = index_of(model, order.coin, order.oid) is not None
        act(model, kind, order, before_oid)
        if kind == "add":
            table.add(order, before_oid)
        elif kind == "resize":
            assert table.resize(order.coin, order.oid, order.sz) == known
        else:
            assert table.remove(order.coin, order.oid) == known
        changes = table.take_changes()
        for change in changes:
            verbs = {
                ChangeKind.PLACE: "add",
                ChangeKind.RESIZE: "resize",
                ChangeKind.REMOVE: "remove",
            }
            act(mirror, verbs[change.kind], change.order, change.before_oid)

        shown = [each for each in ranked(model) if each.sz]
        assert [each for coin in COINS for each in table.freeze(coin)] == ranked(model)
        assert ranked(mirror) == shown
        assert len(table) == len(shown)
        for user in ("alice", "0x" + "ab" * 20):
            assert sorted(table.of_user(user)) == sorted(o for o in shown if o.user.lower() == user)
        book = [each for each in shown if each.coin == order.coin]
        crossed = any(b.is_bid and not a.is_bid and b.px >= a.px for b in book for a in book)
        assert table.crossed() == ([order.coin] if changes and crossed else [])
        assert table.take_touched() == ([order.coin] if changes else [])
        for is_bid in (True, False):
            check_side(table, model, order.coin, is_bid)


def test_only_watched_coins_record_changes(backend):
    table = backend.table()
    table.watch(["ETH"])
    for coin in COINS:
        table.add(Order(coin, 1, "", True, 1, 1, 1, 1))
    assert [change.order.coin for change in table.take_changes()] == ["ETH"]
