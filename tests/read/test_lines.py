import pytest
from hypothesis import given
from hypothesis import strategies as st

from hlingest.read.lines import LineBuffer
from tests.support.lines import bare, block, chunks, order, run_engine, status

LINES = bare(status("open", order(1, coin="é€")), status("open", order(2, coin="é€")))


@given(st.lists(st.text("ab€\n", max_size=30)), st.integers(1, 20))
def test_spans_are_whole_lines_at_their_offsets(texts, size):
    data = "".join(texts).encode()
    buffer = LineBuffer(1000)
    for chunk in chunks(data, size):
        buffer.feed(chunk)
    offset = 0
    for span in buffer.spans:
        lines = span.data[span.start : span.end]
        assert lines.endswith(b"\n") and span.offset(span.start) == offset
        assert data[offset:].startswith(lines)
        offset += len(lines)
    assert offset == data.rfind(b"\n") + 1


@pytest.mark.parametrize("chunk", [1, 2, 1 << 20])
@pytest.mark.parametrize(
    "copy",
    [
        b"\xef\xbb\xbf" + LINES,
        LINES.replace(b"\n", b"\r\n"),
        LINES.replace(b"\n", b"\n\n \r\n"),
        LINES[:-1],
    ],
    ids=["byte-order mark", "CRLF", "blank lines", "no final newline"],
)
def test_copies_read_like_clean_files(backend, copy, chunk):
    outcome = run_engine(backend, "plain", copy, chunk=chunk)
    assert (outcome.oids("é€"), outcome.problems) == ([1, 2], [])


@pytest.mark.parametrize("encoding", ["utf-16", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("chunk", [1, 1 << 20])
def test_other_encodings_are_named_once(backend, encoding, chunk):
    [problem] = run_engine(backend, "plain", LINES.decode().encode(encoding), chunk=chunk).problems
    assert encoding[:6].upper() in problem.cause


@pytest.mark.parametrize("chunk", [100, 1 << 20])
def test_an_overlong_line_costs_only_itself(make_backend, chunk):
    data = block(1, status("open", order(1))) + block(2, *[status("open", order(9))] * 9) + block(2)
    outcome = run_engine(make_backend(max_line_bytes=1000), "by_block", data, chunk=chunk)
    [problem] = outcome.problems
    assert "max_line_bytes" in problem.cause and problem.offset == data.index(b"\n") + 1
    assert (outcome.oids(), outcome.state.height) == ([1], 2)


def test_a_late_plain_line_is_a_loss_and_a_repeated_one_is_not(backend):
    def opened(oid, millisecond):
        return status("open", order(oid), time=f"2026-05-05T12:00:00.{millisecond:03}000123")

    in_order = [opened(1, 100), opened(2, 200), opened(3, 300)]
    repeated = run_engine(backend, "plain", bare(*in_order, opened(2, 200), opened(4, 400)))
    assert (repeated.oids("BTC"), repeated.problems) == ([1, 2, 3, 4], [])
    [problem] = run_engine(
        backend, "plain", bare(*in_order, opened(9, 250), opened(4, 400))
    ).problems
    assert "comes after later blocks" in problem.cause
