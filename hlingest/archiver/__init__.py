"""Copies the node's finished hourly files elsewhere and frees its disk, for `hlingest archive`.

Read `run.py` first. No hourly file is deleted before its copy has been verified, in an archive that
is known to be the one that earlier runs wrote to.
"""
