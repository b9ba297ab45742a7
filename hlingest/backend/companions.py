"""Creates the stores that go with an order table, such as that of stops, in the table's engine."""

from hlingest.book.overlay import OpenBooks, PythonOpenBooks
from hlingest.book.placings import MAX_PLACINGS, Placings, PythonPlacings
from hlingest.book.stop_table import PythonStopTable
from hlingest.book.stops import Stops
from hlingest.book.table import OrderTable
from hlingest.native import compiled


def is_compiled(table: OrderTable) -> bool:
    return bool(compiled) and isinstance(table, compiled.Store)


def new_stops(table: OrderTable) -> Stops:
    if compiled and isinstance(table, compiled.Store):
        return Stops(compiled.StopTable(table.words))
    return Stops(PythonStopTable())


def new_placings(table: OrderTable) -> Placings:
    if compiled and isinstance(table, compiled.Store):
        return compiled.Placings(table.words, 2 * MAX_PLACINGS)
    return PythonPlacings(2 * MAX_PLACINGS)


def new_open_books(table: OrderTable) -> OpenBooks:
    if compiled and isinstance(table, compiled.Store):
        return compiled.OpenBooks(table)
    return PythonOpenBooks(table)
