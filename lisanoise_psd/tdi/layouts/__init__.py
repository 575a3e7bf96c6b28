"""One loader for each file layout, and the parts that they share.

A loader is `load(path, **options)`. It returns a `TDI`, or None if the file is not of its layout.
"""
