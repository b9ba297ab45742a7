"""Reads a finished Parquet dataset, for the commands `hlingest book` and `hlingest plot`.

Read `reader.py` first. `book.py` and `plot.py` each build on it for one command.
"""
