"""Finds and opens finished node files in folders, tarballs and buckets, under any name.

Read `listing.py` first: it turns the user's paths into a list of files. `input_opener.py` then
unpacks and opens those files, and `archive.py` sorts them into streams.
"""
