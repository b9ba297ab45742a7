"""Cuts the funding payments out of the lines of `misc_events` while those are still arriving.

At each full hour one line has some 57 MB. Joining and validating it in one go would hold up the
books for a second and take half a gigabyte. So its payments are packed (validated and stored in
compact batches) as their bytes come in, and the reader gets a short line with a digest (a hash) in
their place. When that line is validated, the schema looks the packed payments up by the digest.
"""

import re
from dataclasses import dataclass
from typing import NamedTuple

from pydantic import ValidationError

from hlingest.node.funding import PaymentPacker, Payments
from hlingest.node.misc_events import CUT_OUT_PAYMENTS
from hlingest.node.schema import Limits
from hlingest.read.lines import LineBuffer, Span

_LIST_START = re.compile(rb'"inner"\s?:\s?\{\s?"Funding"\s?:\s?\{\s?"deltas"\s?:\s?\[(?=\s?\{)')
_LONGEST_LIST_START = 48
_LIST_END = re.compile(rb"\}\s*\]")
_COMMA = re.compile(rb"\s*,")
# A whole line that is joined to a torn one would pass for an invalid payment. Every line has one
# of these keys, which gives it away.
_KEYS_OF_A_LINE = (b'"events"', b'"inner"')
_LONGEST_PAYMENT = 16 << 10


class _Cut(NamedTuple):
    """A list of payments that was cut out of a line and replaced by its digest."""

    start: int  # in the shortened line
    saved_bytes: int
    payments: Payments


@dataclass(slots=True)
class _ShortenedSpan(Span):
    """A line with its payments cut out, whose offsets still refer to the original file."""

    cuts: tuple[_Cut, ...] = ()

    def offset(self, index: int) -> int:
        saved_bytes = sum(cut.saved_bytes for cut in self.cuts if cut.start < index)
        return Span.offset(self, index) + saved_bytes


class FundingLineBuffer(LineBuffer):
    """A line buffer that takes each list of funding payments out of its line, and leaves a hash.

    Each line is queued as a `Span` of its own. Text that is not clearly a list of JSON objects
    stays in the line, for the decoder to accept or reject.
    """

    step_bytes = 64 << 10

    def __init__(self, limits: Limits) -> None:
        super().__init__(limits.max_line_bytes)
        self._limits = limits
        self._begin_line()

    def _begin_line(self) -> None:
        # The size of all held fragments but the last, which is yet to be searched for a list.
        self._searched_bytes = 0
        self._cuts: list[_Cut] = []
        self._packer: PaymentPacker | None = None  # while inside a list
        self._packed_bytes = 0  # of the list being packed

    def _split(self, data: bytes) -> None:
        start = 0
        while start < len(data):
            end = data.find(b"\n", start, start + self.step_bytes) + 1
            self._hold_and_shorten(data[start : end or start + self.step_bytes])
            if end:
                if self._held:
                    self._release(padded=False)
                self._skipping_line = False
            start = end or start + self.step_bytes

    def _hold_and_shorten(self, fragment: bytes) -> None:
        """Adds bytes to the unfinished line, and moves its complete payments out into batches."""
        if not self._held:
            self._begin_line()
        self._hold(fragment)
        if not self._held:  # the line is too long, and is being skipped
            self._begin_line()
            return
        text = b"".join(self._held[-2:])
        del self._held[-2:]
        while True:
            if self._packer:
                text = self._pack(self._packer, text)
            if self._packer or not (start := _LIST_START.search(text)):
                break
            self._keep(text[: start.end()])
            text, self._packer = text[start.end() :], PaymentPacker(self._limits)
        if not self._packer:  # only the end can be the beginning of a list's start
            self._keep(text[:-_LONGEST_LIST_START])
            text = text[-_LONGEST_LIST_START:]
        self._held.append(text)

    def _pack(self, packer: PaymentPacker, text: bytes) -> bytes:
        """Validates and stores the complete payments that begin the text, and returns the rest."""
        list_end = _LIST_END.search(text)
        end = list_end.start() + 1 if list_end else text.rfind(b"}") + 1
        comma = _COMMA.match(text)
        is_packed = False
        has_line = any(text.find(key, 0, end) >= 0 for key in _KEYS_OF_A_LINE)
        # A comma must come before every payment but the list's first.
        if end and not has_line and bool(comma) == bool(self._packed_bytes):
            try:
                packer.add_json(b"[%b]" % text[comma.end() if comma else 0 : end])
                self._packed_bytes += end
                text, is_packed = text[end:], True
            except ValidationError:  # a torn line, or a brace inside a payment
                pass
        may_go_on = not list_end and (is_packed or len(text) < _LONGEST_PAYMENT)
        if not may_go_on or text.lstrip().startswith(b"]"):
            self._end_list()
        return text

    def _end_list(self) -> None:
        """Stores the last of a list's payments, and puts their hash in the line instead."""
        packer, packed_bytes = self._packer, self._packed_bytes
        self._packer, self._packed_bytes = None, 0
        if packer and packed_bytes:
            payments = packer.finish()
            payments = CUT_OUT_PAYMENTS.setdefault(payments.digest, payments)
            stand_in = b'"%b"' % payments.digest.encode()
            self._cuts.append(_Cut(self._searched_bytes, packed_bytes - len(stand_in), payments))
            self._keep(stand_in)

    def _keep(self, text: bytes) -> None:
        """Appends text to the shortened line, where it is not searched for payments again."""
        if text:
            self._held.append(text)
            self._searched_bytes += len(text)

    def _release(self, *, padded: bool) -> None:
        rest = self._held.pop()
        self._end_list()
        self._held.append(rest)
        super()._release(padded=padded)
        self._begin_line()

    def _add(self, span: Span) -> None:
        fields = (span.file, span.base, span.data, span.start, span.end, span.padded)
        super()._add(_ShortenedSpan(*fields, cuts=tuple(self._cuts)))
