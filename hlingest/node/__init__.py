"""What the node writes: paths, schemas, markets and its info server."""
