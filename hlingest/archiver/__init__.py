"""Copies the node's finished hours elsewhere, compressed, and makes room on its disk."""
