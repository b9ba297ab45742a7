"""`hlingest archive`: copies the node's finished hours elsewhere, and makes room on its disk.

Read `run.py` first. Nothing is deleted before its copy has been verified, in an archive that is
known to be the one that earlier runs wrote to.
"""
