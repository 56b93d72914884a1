"""Writes a result for people and programs, with a module a format. Begin at `writing.py`."""
