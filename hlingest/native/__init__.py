"""The compiled hot path. `core.pyi` is its interface; it holds no rules of its own."""
