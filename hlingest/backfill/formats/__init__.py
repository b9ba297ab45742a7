"""The output formats of a backfill.

Each format is one module that has the three functions of `sinks.FormatModule`, and one line in
`backfill/format_table.py`.
Read `sinks.py` first, and then `tardis.py` as the smallest example.
"""
