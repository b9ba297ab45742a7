"""The books' share of a backfill: cut by time at each snapshot, and if need be by coin."""
