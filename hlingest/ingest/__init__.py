"""The engine: bytes in, one set of changes per block out. No I/O and no clock."""
