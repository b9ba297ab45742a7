"""What the node writes: paths, schemas, snapshots, markets and its info server."""
