"""Validates funding payments and packs them into batches, as some 400,000 come in one block."""

import hashlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Annotated, Any, NamedTuple
from zlib import crc32

import orjson
from pydantic import StringConstraints, TypeAdapter, ValidationError
from typing_extensions import TypedDict

from hlingest.node.problems import BadEvent, bad_event, describe
from hlingest.node.schema import Amount, Invalid, Limits, coin_type, list_of, or_invalid

BATCH_PAYMENTS = 500
_MAX_BAD_PAYMENTS = 100


class Payment(NamedTuple):
    """The funding that one account received or paid for one position."""

    user: str  # in lower case
    coin: str
    amount: str  # as the node wrote it, like the next two; negative if it was paid
    szi: str  # the position, negative for a short
    rate: str


class PaymentBatch(NamedTuple):
    """Consecutive funding payments, packed as a JSON list of `Payment` rows.

    A payment that is unreadable or filtered out is a null, so the others keep their indexes.
    """

    json: bytes
    size: int

    def numbered(self, first_index: int) -> Iterator[tuple[int, Payment]]:
        """Yields each payment with its index, counting from `first_index` for the batch's first."""
        for index, row in enumerate(orjson.loads(self.json), first_index):
            if row:
                yield index, tuple.__new__(Payment, row)


@dataclass(frozen=True)
class Payments:
    """All payments of one `Funding` event, as batches of JSON with a hash of their content.

    The same payments are always divided into the same batches.
    """

    digest: str
    batches: tuple[PaymentBatch, ...] = field(compare=False, repr=False)
    unreadable: tuple[BadEvent, ...] = field(compare=False, repr=False)
    left_out_crc: int = field(compare=False, repr=False)  # of the payments that are null


class PaymentPacker:
    """Validates a `Funding` event's payments a few at a time, and stores them as batches of JSON.

    `finish` returns the batches with a digest of their content.
    """

    def __init__(self, limits: Limits, earlier: Payments | None = None) -> None:
        """Starts with no payments, or with those of `earlier` if that is given."""
        self._limits = limits
        self._one, self._list = _validators(limits)
        self._batches: list[PaymentBatch] = []
        self._rows: list[tuple[str, ...] | None] = []  # fewer than a batch
        self._unreadable = list(earlier.unreadable) if earlier else []
        self._digest = hashlib.blake2b(digest_size=16)
        # So that two events are equal or not whatever `allowed_coins` leaves out of them.
        self._left_out_crc = earlier.left_out_crc if earlier else 0
        if earlier:
            for batch in earlier.batches:
                self._add_rows(orjson.loads(batch.json))

    def add_json(self, deltas: bytes) -> None:
        """Validates and adds the payments in `deltas`, the JSON text of a list of them.

        Raises `ValidationError`, and adds none, if the text is not a JSON list.
        """
        self._add_rows(map(self._row_of, self._list.validate_json(deltas)))

    def add_values(self, deltas: list[object]) -> None:
        """Validates and adds the payments in `deltas`, a list that is already parsed from JSON."""
        self._add_rows(map(self._row_of, self._list.validate_python(deltas)))

    def finish(self) -> Payments:
        """Encodes the payments not yet in a batch, and returns all batches with their hash."""
        if self._rows:
            self._pack()
        digest = f"{self._digest.hexdigest()}{self._left_out_crc:08x}"
        return Payments(digest, tuple(self._batches), tuple(self._unreadable), self._left_out_crc)

    def _add_rows(self, rows: Iterable[tuple[str, ...] | None]) -> None:
        self._rows += rows
        while len(self._rows) >= BATCH_PAYMENTS:
            self._pack()

    def _pack(self) -> None:
        rows, self._rows = self._rows[:BATCH_PAYMENTS], self._rows[BATCH_PAYMENTS:]
        json = bytes(memoryview(orjson.dumps(rows)))  # a copy, since orjson's keeps room to spare
        self._digest.update(json)
        self._batches.append(PaymentBatch(json, len(rows)))

    def _row_of(self, delta: dict[str, str] | Invalid) -> tuple[str, ...] | None:
        """Returns a payment's fields as a row to store, or None if it is invalid or filtered out.

        An invalid payment is recorded as unreadable. A payment without a row still counts in the
        hash of the event's payments.
        """
        if isinstance(delta, Invalid):
            self._note_unreadable(delta.value)
            self._left_out_crc = crc32(repr(delta.value).encode(), self._left_out_crc)
            return None
        coin = delta["coin"]
        row = (delta["user"], coin, delta["funding_amount"], delta["szi"], delta["funding_rate"])
        if self._limits.allows(coin):
            return row
        self._left_out_crc = crc32(" ".join(row).encode(), self._left_out_crc)
        return None

    def _note_unreadable(self, value: object) -> None:
        if len(self._unreadable) >= _MAX_BAD_PAYMENTS:
            # Without a coin and a user, the last one stands for anybody's.
            self._unreadable[-1] = self._unreadable[-1]._replace(coin=None, user=None)
            return
        cause = "it is not valid"
        try:
            self._one.validate_python(value)
        except ValidationError as error:
            cause = describe(error)
        payment = bad_event(value, f"a funding payment: {cause}")._replace(is_stray=False)
        if payment.coin is None or self._limits.allows(payment.coin):
            self._unreadable.append(payment)


@lru_cache(maxsize=4)
def _validators(limits: Limits) -> tuple[TypeAdapter[Any], TypeAdapter[list[Any]]]:
    """Returns the validators of one funding payment, and of a list in which some may be invalid."""

    class Delta(TypedDict):
        user: Annotated[str, StringConstraints(max_length=128, to_lower=True)]
        coin: coin_type(limits)  # type: ignore[valid-type]
        funding_amount: Amount
        szi: Amount
        funding_rate: Amount

    return TypeAdapter(Delta), TypeAdapter(list_of(or_invalid(Delta)))
