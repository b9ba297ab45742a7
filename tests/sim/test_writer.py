import json

import pytest

from hlingest.errors import UsageError
from hlingest.sim import NodeWriter, SimBlock, encode_block

MIDNIGHT_NS = 1_778_025_600 * 10**9
BLOCK = SimBlock(7, MIDNIGHT_NS - 10**9 + 5, [b'{"a":1}', b'{"a":2}'], [b'{"b":1}'], [])
HEAD = (
    b'{"local_time":"2026-05-06T00:00:00.000000000",'
    b'"block_time":"2026-05-05T23:59:59.000000005","block_number":7,"events":['
)


@pytest.mark.parametrize(
    ("layout", "statuses", "fills"),
    [
        ("plain", b'{"a":1}\n{"a":2}\n', b""),
        ("by_block", HEAD + b'{"a":1},{"a":2}]}\n', HEAD + b"]}\n"),
        ("streaming", HEAD + b'{"a":1}]}\n' + HEAD + b'{"a":2}]}\n', b""),
    ],
)
def test_layouts(layout, statuses, fills):
    encoded = encode_block(BLOCK, layout, MIDNIGHT_NS)
    assert (encoded["node_order_statuses"], encoded["node_fills"]) == (statuses, fills)


def test_local_time_picks_the_file_and_writes_show_at_once(tmp_path):
    with NodeWriter(tmp_path, "by_block", ["node_raw_book_diffs"]) as writer:
        writer.write(BLOCK)
        writer.write(BLOCK, MIDNIGHT_NS)
        files = sorted(path for path in tmp_path.rglob("*") if path.is_file())
        hourly = tmp_path / "node_raw_book_diffs_by_block/hourly"
        assert files == [hourly / "20260505/23", hourly / "20260506/0"]
        assert files[1] == writer.path("node_raw_book_diffs", MIDNIGHT_NS)
        assert [json.loads(file.read_bytes())["events"] for file in files] == [[{"b": 1}]] * 2


def test_a_second_writer_appends(tmp_path):
    for _ in range(2):
        with NodeWriter(tmp_path, "plain") as writer:
            writer.write(BLOCK, MIDNIGHT_NS)
    assert writer.path("node_raw_book_diffs", MIDNIGHT_NS).read_bytes() == b'{"b":1}\n' * 2


def test_unknown_names_are_refused(tmp_path):
    with pytest.raises(UsageError, match="unknown layout"):
        encode_block(BLOCK, "batched")
    with pytest.raises(UsageError, match="unknown stream"):
        NodeWriter(tmp_path, "plain", ["node_trades"])
