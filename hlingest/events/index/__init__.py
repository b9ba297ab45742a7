"""Keeps history that outlives the node's files in SQLite: fills, candles, TWAPs and funding.

Read `schema` first, which is the stored format. `history` is the daemon's side: it takes the logs'
blocks and runs `queries`. It hands batches of `rows` to a thread that owns the `database`.
`catch_up` reads from the node's files whatever the live feed has not given the index.
"""
