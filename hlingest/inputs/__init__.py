"""Finished files as people keep them: in folders, tarballs and buckets, under any name."""
