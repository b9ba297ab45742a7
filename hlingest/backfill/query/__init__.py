"""Reads a Parquet dataset: `hlingest book` and `hlingest plot`."""
