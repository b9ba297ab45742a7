"""Books, stops and their quality. Pure: no I/O and no clock."""
