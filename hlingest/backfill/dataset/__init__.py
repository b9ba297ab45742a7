"""What a backfill stores, and how that changes without ever being half-changed."""
