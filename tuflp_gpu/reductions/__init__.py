"""Turns a problem with direct lanes, products or unserved demand into a plain instance, and the
answer back. ``chain.py`` is the door."""
