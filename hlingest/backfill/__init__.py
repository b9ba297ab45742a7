"""Turns archived files into research datasets, with the engine of the live feed."""
