"""The search: starts, moves and stopping. It knows the backend Protocol, never a backend.

Begin with ``loop.py``, the host loop. docs/search.md explains the methods.
"""
