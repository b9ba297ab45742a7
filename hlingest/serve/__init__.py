"""The fan-out hub, and the protocols as thin adapters on it."""
