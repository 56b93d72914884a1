"""Starts, moves, stopping and the host loop. Knows the backend Protocol, never a backend."""
