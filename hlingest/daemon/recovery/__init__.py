"""Where books come from, at the start and after damage: checkpoints and snapshots."""
