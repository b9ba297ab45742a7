"""The fills' share of a backfill. They need no books, so each hour is a task of its own."""
