"""History that outlives the node's files: fills, candles and TWAPs in SQLite.

`history` is the daemon's side, a cursor over the logs that answers questions. It hands batches
(`rows`) to a thread that owns the `database`. `intake` reads whatever the live feed has not given
it. `schema` is the stored format, and the file to read first.
"""
