"""Order books, trigger orders (stops) and the quality of each book, with no I/O and no clock.

Read `table.py` first: it defines the order table, which `python_table.py` and `hlingest.native`
both implement. `stops.py` tracks trigger orders, `inference.py` builds books from order statuses
alone, and `overlay.py` shows the changes of blocks that the node is still writing.
"""
