"""Turns the bytes of the node's files into blocks of validated events, with no I/O and no clock.

Read `blocks.py` first: its `BlockSource` is all that the engine sees. Bytes become lines in
`lines.py` and events in `decoder.py`. Each file layout has a reader (`by_block.py`, `streaming.py`,
`plain.py`) that decides when one stream's part of a block is complete. `merge.py` and
`plain_merge.py` join the statuses and the diffs, and `layouts.py` chooses among all these.
"""
