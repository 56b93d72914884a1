"""Reads a solution or a baseline from a result, a list of routes, or rows of bits."""
