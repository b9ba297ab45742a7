"""Reads the bytes of the node's hourly files: on this machine, in a container, or finished.

Read `follower` first, which follows one stream from hour to hour on a `disk` (`local` or `docker`).
`locate` finds where to begin, `detect` tells what the node writes, and `archive` reads finished
files. Parsing the lines is left to `hlingest.read`.
"""
