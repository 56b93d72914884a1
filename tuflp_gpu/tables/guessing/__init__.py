"""Drafts a Mapping from tables and flags, with questions and assumptions. Begin at `order.py`."""
