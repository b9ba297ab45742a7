"""Stores a dataset: its manifest, its folder, and the commit that changes it in one step.

Read `manifest.py` first for what is stored, and then `commit.py`.
"""
