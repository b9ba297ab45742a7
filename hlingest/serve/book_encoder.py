"""Gives a channel the compiled encoder, which builds its messages for many books in one call."""

from typing import TYPE_CHECKING

from hlingest.backend.companions import is_compiled
from hlingest.book.depth import DepthShape
from hlingest.native import compiled
from hlingest.serve.served_books import ServedBooks

if TYPE_CHECKING:
    from hlingest.native.core import BookEncoder

_SLICE_LEVELS = 3000  # levels a side in one slice; a message's header costs about three
_MERGED_BOOKS = 8  # books in one slice, if their levels are merged to significant figures


def book_encoder(books: ServedBooks, *, early: bool = False) -> "BookEncoder | None":
    """Returns the compiled encoder for the present books, or None with the Python engine.

    With `early`, it includes the changes of blocks that are not complete yet.
    """
    state = books.state
    if not is_compiled(state.table):
        return None
    return compiled.BookEncoder(
        state.table,
        books.overlay.books if early else None,
        market_ids=books.markets.ids,
        qualities=state.qualities,
        sequences=books.sequences,
        epoch=books.epoch,
        height=books.height,
        time_ns=state.time_ns,
        receive_ns=books.receive_ns,
    )


def books_per_slice(books: ServedBooks, shape: DepthShape) -> int:
    """Returns how many books to encode at a given depth before other tasks get a turn."""
    if not is_compiled(books.state.table):
        return 1
    # Merging levels may have to walk through a whole book, whatever the depth.
    return _MERGED_BOOKS if shape.n_sig_figs else max(_SLICE_LEVELS // (shape.depth + 3), 1)
